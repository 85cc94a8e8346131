"""Images, folders and archives, in and out. Never imports torch."""
