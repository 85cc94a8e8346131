"""Payloads to levels and back: a package for each coder, with its tables. NumPy and Numba only."""
