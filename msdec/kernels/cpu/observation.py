"""The steps into and out of an `Observation`, each in one pass and without temporaries."""

from functools import lru_cache

import numpy as np
from torch import Tensor

from msdec.format.settings import Overflow, Quantiser
from msdec.jit import kernel
from msdec.kernels.cpu.planes import planes, shaped_as
from msdec.reconstruct.observation import Observation


def from_levels(levels: Tensor, quantiser: Quantiser, subimages: int) -> Observation:
    source = planes(levels)
    low, high = np.empty_like(source), np.empty_like(source)
    open_below = 0 if quantiser.overflow is Overflow.SUBTRACT else -1
    open_above = quantiser.top if quantiser.overflow is Overflow.CLAMP else -1
    _intervals(
        source, quantiser.step, _edges(quantiser, subimages, source.shape[-1]), open_below, open_above, low, high
    )
    return Observation(shaped_as(low, levels), shaped_as(high, levels), quantiser, subimages)


@lru_cache(maxsize=64)
def _edges(quantiser: Quantiser, subimages: int, width: int) -> np.ndarray:
    """The interval of level 0 along each row of the pattern, shape (N, 2, W); out of all range for a missing pixel."""
    edges = np.empty((quantiser.block, 2, width), np.int16)
    for subimage in range(quantiser.subimages):
        (row, column), first = quantiser.phase(subimage), -quantiser.shift(subimage)
        interval = (first, first + quantiser.step - 1) if subimage < subimages else (-1024, 1024)
        edges[row, :, column :: quantiser.block] = np.array(interval)[:, None]
    return edges


@kernel
def _intervals(
    levels: np.ndarray,
    step: int,
    edges: np.ndarray,
    open_below: int,
    open_above: int,
    low: np.ndarray,
    high: np.ndarray,
) -> None:
    count, height, width = levels.shape
    black, white, below, above = np.int16(0), np.int16(255), np.int16(open_below), np.int16(open_above)
    for plane in range(count):
        for y in range(height):
            first, last = edges[y % len(edges), 0], edges[y % len(edges), 1]
            for x in range(width):
                level = np.int16(levels[plane, y, x])
                start, end = np.int16(level * step + first[x]), np.int16(level * step + last[x])
                low[plane, y, x] = black if level == below else max(black, min(start, white))
                high[plane, y, x] = white if level == above else max(black, min(end, white))


def centres(seen: Observation) -> Tensor:
    result = np.empty(seen.low.numel(), np.float32)
    _centres(planes(seen.low).ravel(), planes(seen.high).ravel(), np.float32(seen.quantiser.step - 1), result)
    return shaped_as(result, seen.low)


@kernel
def _centres(low: np.ndarray, high: np.ndarray, reach: np.float32, result: np.ndarray) -> None:
    for x in range(len(result)):
        first, last = np.float32(low[x]), np.float32(high[x])
        lacking = max(reach - (last - first), np.float32(0))
        result[x] = (first + last + (lacking if first > 0 else -lacking)) * np.float32(0.5)


def project(seen: Observation, estimate: Tensor) -> Tensor:
    if not estimate.is_floating_point():
        return seen.project(estimate)
    result = np.empty(seen.low.numel(), np.uint8)
    _project(planes(seen.low).ravel(), planes(seen.high).ravel(), planes(estimate).ravel(), result)
    return shaped_as(result, seen.low)


@kernel
def _project(low: np.ndarray, high: np.ndarray, estimate: np.ndarray, result: np.ndarray) -> None:
    for x in range(len(result)):
        result[x] = np.int32(np.rint(min(max(estimate[x], np.float32(low[x])), np.float32(high[x]))))
