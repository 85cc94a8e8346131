"""The running intersection, a row at a time, in bytes."""

import numpy as np
from torch import Tensor

from msdec.jit import inline, kernel
from msdec.kernels.cpu.planes import planes, shaped_as
from msdec.reconstruct.heuristic import Offsets
from msdec.reconstruct.observation import Observation


def intersect(seen: Observation, offsets: Offsets) -> Tensor:
    low, high = planes(seen.low), planes(seen.high)
    middles = np.empty_like(low)
    _intersect(low, high, np.array(offsets), np.empty((2, low.shape[-1]), np.uint8), middles)
    return shaped_as(middles, seen.low)


@kernel
def _intersect(
    lows: np.ndarray, highs: np.ndarray, offsets: np.ndarray, running: np.ndarray, middles: np.ndarray
) -> None:
    count, height, width = lows.shape
    low, high = running[0], running[1]
    for plane in range(count):
        for y in range(height):
            for x in range(width):
                low[x], high[x] = lows[plane, y, x], highs[plane, y, x]
            for index in range(len(offsets)):
                row, dx = y + offsets[index, 0], offsets[index, 1]
                if 0 <= row < height:
                    here, there = max(-dx, 0), max(dx, 0)
                    _narrow(
                        low[here:], high[here:], lows[plane, row, there:], highs[plane, row, there:], width - abs(dx)
                    )
            for x in range(width):
                middles[plane, y, x] = high[x] - ((high[x] - low[x]) >> 1)


@inline
def _narrow(low: np.ndarray, high: np.ndarray, other_low: np.ndarray, other_high: np.ndarray, count: int) -> None:
    for x in range(count):
        old_low, old_high = low[x], high[x]
        new_low, new_high = max(old_low, other_low[x]), min(old_high, other_high[x])
        meets = new_low <= new_high
        low[x], high[x] = new_low if meets else old_low, new_high if meets else old_high
