"""Fitting the table of the `ans` coder: `make ans-table`."""
