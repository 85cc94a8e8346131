"""A picture's intervals with a border around them, so that a kernel reads any neighbour of 32 pixels with one load."""

from typing import NamedTuple

import numpy as np

from msdec.jit import copy, fill, inline

BORDER = 3  # pixels; as far as the heuristic or the flat step looks
_SPILL = 64  # bytes that a row's last vector may read beyond it


class Bounds(NamedTuple):
    """Outside the picture the intervals are 0 to 255, and so change nothing. The planes lie one below the other."""

    lows: np.ndarray
    highs: np.ndarray
    height: int
    width: int


def new_bounds(planes: int, height: int, width: int) -> Bounds:
    lows, highs = np.empty((2, (planes * (height + BORDER) + BORDER) * (width + BORDER) + BORDER + _SPILL), np.uint8)
    return Bounds(lows, highs, height, width)


@inline
def pitch_of(bounds: Bounds) -> int:
    return bounds.width + BORDER


@inline
def row_start(bounds: Bounds, plane: int, y: int) -> int:
    return (plane * (bounds.height + BORDER) + BORDER + y) * pitch_of(bounds) + BORDER


@inline
def take_bounds(lows: np.ndarray, highs: np.ndarray, planes: int, bounds: Bounds) -> None:
    """Take the first planes of `lows` and `highs`, which have one axis."""
    fill(bounds.lows, 0)
    fill(bounds.highs, 255)
    for plane in range(planes):
        for y in range(bounds.height):
            start, place = (plane * bounds.height + y) * bounds.width, row_start(bounds, plane, y)
            copy(lows, start, bounds.lows, place, bounds.width)
            copy(highs, start, bounds.highs, place, bounds.width)
