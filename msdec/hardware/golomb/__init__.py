"""The core for the `golomb` coder."""
