"""The steps into and out of an `Observation`, each in one pass and without temporaries."""

import numpy as np
from torch import Tensor

from msdec.format.settings import Layout, Quantiser, interval
from msdec.jit import inline, kernel, simd, wide
from msdec.jit.aligned import aligned_empty
from msdec.kernels.cpu.planes import cached_by_width, planes, shaped_as
from msdec.reconstruct.observation import Observation

_LANES = 32
_load = simd.loader(_LANES)


def from_levels(
    levels: Tensor, quantiser: Quantiser, subimages: int, layout: Layout | None = None, _extents: Tensor | None = None
) -> Observation:
    source = planes(levels)
    low, high = np.empty_like(source), np.empty_like(source)
    edges = _edges(quantiser, subimages, source.shape[-1])
    _intervals(source, quantiser.step, edges, *quantiser.open_levels, low, high)
    return Observation(shaped_as(low, levels), shaped_as(high, levels), quantiser, subimages, layout)


@cached_by_width
def _edges(quantiser: Quantiser, subimages: int, width: int) -> np.ndarray:
    """Return the interval of level 0 along each row of the pattern, shape (N, 2, W). A missing pixel's is huge."""
    edges = np.empty((quantiser.block, 2, width), np.int16)
    for subimage in range(quantiser.subimages):
        row, column = quantiser.phase(subimage)
        ends = interval(0, quantiser.shift(subimage), quantiser.step) if subimage < subimages else (-1024, 1024)
        edges[row, :, column :: quantiser.block] = np.array(ends)[:, None]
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
    whole = width - width % _LANES
    for plane in range(count):
        for y in range(height):
            line, lows, highs = levels[plane, y], low[plane, y], high[plane, y]
            first, last = edges[y % len(edges), 0], edges[y % len(edges), 1]
            for x in range(0, whole, _LANES):
                level = simd.convert(_load(line, x), np.int16)
                simd.store(lows, x, _as_bytes(simd.where(level == open_below, 0, level * step + _load(first, x))))
                simd.store(highs, x, _as_bytes(simd.where(level == open_above, 255, level * step + _load(last, x))))
            for x in range(whole, width):
                own = wide(line[x])
                lows[x] = 0 if own == open_below else max(0, min(own * step + wide(first[x]), 255))
                highs[x] = 255 if own == open_above else max(0, min(own * step + wide(last[x]), 255))


@inline
def _as_bytes(values: simd.Lanes) -> simd.Lanes:
    return simd.convert(simd.minimum(simd.maximum(values, 0), 255), np.uint8)


def likeliest(seen: Observation, guide: Tensor) -> Tensor:
    result = aligned_empty(seen.low.numel())
    low, high, guides = (planes(it).ravel() for it in (seen.low, seen.high, guide))
    _likeliest(low, high, guides, np.float32(seen.quantiser.step - 1), result)
    return shaped_as(result, seen.low)


@kernel
def _likeliest(low: np.ndarray, high: np.ndarray, guide: np.ndarray, reach: np.float32, result: np.ndarray) -> None:
    for x in range(len(result)):
        first, last = bin_of(np.float32(low[x]), np.float32(high[x]), reach)
        guess = np.float32(guide[x])
        nearest = min(max(guess, first + reach * np.float32(0.5)), last - reach * np.float32(0.5))
        result[x] = guess if last - first == 255 else nearest


@inline
def bin_of(low: np.float32, high: np.float32, reach: np.float32) -> tuple[np.float32, np.float32]:
    """`Observation.bins` for one pixel. `reach` is Δ − 1."""
    lacking = max(reach - (high - low), np.float32(0))
    return (low - lacking, high) if low == 0 else (low, high + lacking)


@inline
def nearest_within(value: np.float32, low: np.uint8, high: np.uint8) -> np.int32:
    """Do `Observation.project` for one pixel. Floats are compared as integers, so that even a NaN lands within."""
    least, most = np.float32(low).view(np.int32), np.float32(high).view(np.int32)
    bits = np.int32(min(max(np.float32(value).view(np.int32), least), most))
    return np.int32(np.rint(bits.view(np.float32)))


def project(seen: Observation, estimate: Tensor) -> Tensor:
    if not estimate.is_floating_point():
        return seen.project(estimate)
    result = np.empty(seen.low.numel(), np.uint8)
    _project(planes(seen.low).ravel(), planes(seen.high).ravel(), planes(estimate).ravel(), result)
    return shaped_as(result, seen.low)


@kernel
def _project(low: np.ndarray, high: np.ndarray, estimate: np.ndarray, result: np.ndarray) -> None:
    for x in range(len(result)):
        result[x] = nearest_within(estimate[x], low[x], high[x])
