"""Fitting the tables of the entropy coders."""
