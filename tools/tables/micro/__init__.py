"""Fitting the table of the `micro` coder."""
