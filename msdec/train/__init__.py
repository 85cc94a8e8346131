"""Fitting: the refiner, the constants of the MRF, and the coder tables."""
