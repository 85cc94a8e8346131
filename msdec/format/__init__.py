"""The container, its header, and the settings that it records. Nothing here decodes a payload."""
