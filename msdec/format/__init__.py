"""The lossless layer: pattern, container and entropy coders. NumPy and Numba only."""
