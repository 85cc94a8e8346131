"""Levels to pixels: the observation, the methods, batching, tiling and progressive state. PyTorch."""
