"""Image to levels to stream. NumPy and Numba only."""
