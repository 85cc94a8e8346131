"""Measuring: metrics, baseline codecs, plots and the benchmark."""
