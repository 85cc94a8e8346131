"""The public decoding interface. `msdec/__init__.py` lists its names."""
