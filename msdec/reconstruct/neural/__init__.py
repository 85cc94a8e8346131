"""The learned refiners: their network, how it is run, and its file format."""
