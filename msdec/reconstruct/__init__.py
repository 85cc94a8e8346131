"""Levels to pixels: the observation and the methods, in plain batched PyTorch."""
