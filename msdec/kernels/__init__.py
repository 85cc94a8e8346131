"""Fused twins of the decoder's hot operations: Numba on the CPU, Triton on CUDA."""
