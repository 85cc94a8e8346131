"""The running intersection, 32 pixels at a time, in bytes."""

from functools import lru_cache

import numpy as np
from torch import Tensor

from msdec.jit import inline, kernel, simd
from msdec.kernels.cpu.planes import planes, shaped_as
from msdec.reconstruct.heuristic import MARGIN, Offsets
from msdec.reconstruct.observation import Observation

_LANES = 32
_load = simd.loader(_LANES)


def intersect(seen: Observation, offsets: Offsets) -> Tensor:
    """Beyond the border, intervals are 0 to 255 and change nothing."""
    low, high = planes(seen.low), planes(seen.high)
    height, width = low.shape[1:]
    bounds = np.empty((2, (height + 2 * MARGIN) * (width + MARGIN) + MARGIN + _LANES), np.uint8)
    middles = np.empty(low.size + _LANES, np.uint8)
    _intersect(low, high, _steps(offsets, width + MARGIN), bounds, middles)
    return shaped_as(middles[:-_LANES], seen.low)


@lru_cache(maxsize=512)
def _steps(offsets: Offsets, pitch: int) -> np.ndarray:
    return np.array(offsets) @ (pitch, 1)


@kernel
def _intersect(lows: np.ndarray, highs: np.ndarray, steps: np.ndarray, bounds: np.ndarray, middles: np.ndarray) -> None:
    """A row's last vector spills into the next row, which is written after it."""
    count, height, width = lows.shape
    pitch = width + MARGIN
    origin = MARGIN * pitch + MARGIN
    for plane in range(count):
        _surround(lows[plane], 0, origin, pitch, bounds[0])
        _surround(highs[plane], 255, origin, pitch, bounds[1])
        for y in range(height):
            for x in range(0, width, _LANES):
                middle = _middles(bounds[0], bounds[1], origin + y * pitch + x, steps)
                simd.store(middles, (plane * height + y) * width + x, middle)


@inline
def _surround(image: np.ndarray, border: int, origin: int, pitch: int, target: np.ndarray) -> None:
    target.fill(border)
    for y in range(len(image)):
        line = target[origin + y * pitch :]
        for x in range(image.shape[1]):
            line[x] = image[y, x]


@inline
def _middles(lows: np.ndarray, highs: np.ndarray, place: int, steps: np.ndarray) -> simd.Lanes:
    low, high = _load(lows, place), _load(highs, place)
    for index in range(len(steps)):
        new_low = simd.maximum(low, _load(lows, place + steps[index]))
        new_high = simd.minimum(high, _load(highs, place + steps[index]))
        meets = new_low <= new_high
        low, high = simd.where(meets, new_low, low), simd.where(meets, new_high, high)
    return high - ((high - low) >> 1)
