"""The running intersection, 64 pixels at a time, in bytes."""

from functools import cache

import numpy as np
from torch import Tensor

from msdec.jit import inline, kernel, simd
from msdec.kernels.cpu.bounds import Bounds, new_bounds, pitch_of, row_start, take_bounds
from msdec.kernels.cpu.planes import samples, shaped_as
from msdec.reconstruct.heuristic import Offsets
from msdec.reconstruct.observation import Observation

_LANES = 64
_load = simd.loader(_LANES)


def intersect(seen: Observation, offsets: Offsets) -> Tensor:
    middles = np.empty(seen.low.numel() + _LANES, np.uint8)
    _intersect(samples(seen.low), samples(seen.high), as_array(offsets), new_bounds(1, *seen.low.shape[2:]), middles)
    return shaped_as(middles[:-_LANES], seen.low)


@cache
def as_array(offsets: Offsets) -> np.ndarray:
    return np.array(offsets, np.int64)


@kernel
def _intersect(lows: np.ndarray, highs: np.ndarray, offsets: np.ndarray, bounds: Bounds, middles: np.ndarray) -> None:
    for start in range(0, len(lows), bounds.height * bounds.width):
        take_bounds(lows[start:], highs[start:], 1, bounds)
        for y in range(bounds.height):
            intersect_row(bounds, 0, y, offsets, middles[start + y * bounds.width :])


@inline
def intersect_row(bounds: Bounds, plane: int, y: int, offsets: np.ndarray, middles: np.ndarray) -> None:
    """The last vector spills beyond the row."""
    start, pitch = row_start(bounds, plane, y), pitch_of(bounds)
    for x in range(0, bounds.width, _LANES):
        low, high = _load(bounds.lows, start + x), _load(bounds.highs, start + x)
        for index in range(len(offsets)):
            place = start + x + offsets[index, 0] * pitch + offsets[index, 1]
            new_low = simd.maximum(low, _load(bounds.lows, place))
            new_high = simd.minimum(high, _load(bounds.highs, place))
            meets = new_low <= new_high
            low, high = simd.where(meets, new_low, low), simd.where(meets, new_high, high)
        simd.store(middles, x, high - ((high - low) >> 1))
