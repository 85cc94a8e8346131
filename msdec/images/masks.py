"""Recognising label masks, whose values are class numbers and not brightness."""

import re

import numpy as np

_NAME = re.compile(r"(^|[./_-])(seg|segmentation|masks?|labels?|labelids|instances?|annotations?)[./_-]", re.I)
_MOST_CLASSES = 64
_LEAST_SAMENESS = 0.9  # of a mask's pixels equal their left neighbours


def has_masks_name(name: str) -> bool:
    """As in `1.seg.png` or `masks/1.png`."""
    return bool(_NAME.search(name))


def has_masks_pixels(pixels: np.ndarray) -> bool:
    """Say whether they are patches of a few small class numbers."""
    rows = pixels[:: max(len(pixels) // 32, 1)]
    if rows.ndim != 2 or rows.shape[1] < 2 or rows.min() == rows.max():
        return False
    has_few_classes = ((rows < _MOST_CLASSES) | (rows == 255)).all() and ((rows > 0) & (rows < 255)).any()
    return bool(has_few_classes and (rows[:, 1:] == rows[:, :-1]).mean() >= _LEAST_SAMENESS)
