"""The lossy step: add the shift pattern and keep the top bits (Eq. 5 and 8)."""

from functools import cache

import numpy as np

from msdec.format.settings import Overflow, Quantiser


@cache
def level_table(quantiser: Quantiser) -> np.ndarray:
    """The level of every pixel value in every subimage, uint8 of shape (N², 256)."""
    shifted = np.arange(256) + np.array([[quantiser.shift(t)] for t in range(quantiser.subimages)])
    if quantiser.overflow is Overflow.WRAP:
        shifted %= 256
    return np.clip(shifted // quantiser.step, 0, quantiser.top).astype(np.uint8)


def quantise(planes: np.ndarray, quantiser: Quantiser) -> np.ndarray:
    """The levels of uint8 planes of shape (..., H, W), in the same shape."""
    levels = np.empty(planes.shape, np.uint8)
    for subimage, table in enumerate(level_table(quantiser)):
        row, column = quantiser.phase(subimage)
        where = ..., slice(row, None, quantiser.block), slice(column, None, quantiser.block)
        levels[where] = table.take(planes[where])
    return levels
