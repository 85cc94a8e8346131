"""Fitting the MRF's prior, by back-propagation through its solver."""
