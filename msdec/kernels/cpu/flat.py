"""Evening out flat regions and projecting, a row at a time."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from msdec.format.settings import BLOCKS, Quantiser
from msdec.jit import copy, inline, kernel, simd
from msdec.jit.aligned import aligned_zeros
from msdec.jit.fixed_point import saturated_difference, saturated_sum, scaled
from msdec.jit.simd import Lanes
from msdec.kernels.cpu.bounds import Bounds, new_bounds, pitch_of, row_start, take_bounds
from msdec.kernels.cpu.lines import LANES, MID_GREY, PAD, TICK_BITS, TICKS, in_ticks, lanes, pitch_for
from msdec.kernels.cpu.planes import samples, shaped_as
from msdec.reconstruct.flat import TIE_BREAK, slack
from msdec.reconstruct.observation import Observation

_MOST_BLOCK = max(BLOCKS)  # loops over a window run to this, since a short loop of unknown length is slow
RING = _MOST_BLOCK  # rows of the estimate
_BYTES = 32
_load_bytes = simd.loader(_BYTES)
_SUMS = RING  # the line after those
_GREATEST_LOW, _LEAST_HIGH, _MISS, _PIXELS = range(4)


class FlatStep(NamedTuple):
    """The settings and the scratch of `finish_row`.

    Attributes:
        estimates: A ring of the estimate's latest rows, in ticks, and one more line for sums.
        bytes_: Lines of uint8.
    """

    block: int
    slack: int
    estimates: np.ndarray
    bytes_: np.ndarray


def flat_step(quantiser: Quantiser, planes: int, width: int, dtype: type) -> FlatStep:
    pitch = pitch_for(width)
    estimates = aligned_zeros(planes, RING + 1, pitch, dtype=dtype)
    return FlatStep(quantiser.block, slack(quantiser), estimates, np.zeros((_PIXELS + 1, pitch), np.uint8))


def finish(seen: Observation, estimate: Tensor) -> Tensor:
    height, width = estimate.shape[2:]
    result, step = np.empty(estimate.numel(), np.uint8), flat_step(seen.quantiser, 1, width, np.float32)
    _finish(samples(seen.low), samples(seen.high), samples(estimate), new_bounds(1, height, width), step, result)
    return shaped_as(result, estimate)


@kernel
def _finish(
    lows: np.ndarray, highs: np.ndarray, estimates: np.ndarray, bounds: Bounds, step: FlatStep, results: np.ndarray
) -> None:
    height, width = bounds.height, bounds.width
    for start in range(0, len(lows), height * width):
        take_bounds(lows[start:], highs[start:], 1, bounds)
        for y in range(height):
            line = step.estimates[0, y % RING]
            copy(estimates, start + y * width, line, PAD, width)
            for x in range(PAD, PAD + width, LANES):
                simd.store(line, x, in_ticks(lanes(line, x), line))
            finish_rows(bounds, 0, y, step, results[start:])


@inline
def finish_rows(bounds: Bounds, plane: int, latest: int, step: FlatStep, pixels: np.ndarray) -> None:
    """Write the rows of a plane's `pixels` whose windows end with the `latest` row of the estimate.

    At a border a window is moved inwards, so the first and the last window serve several rows.
    """
    block, before = step.block, (step.block - 1) // 2
    top = latest + 1 - block
    first, end = top + before if top > 0 else 0, top + before + 1 if latest + 1 < bounds.height else bounds.height
    has_windows = min(bounds.height, bounds.width) >= block
    if not has_windows:
        first, end = latest, latest + 1
    elif top < 0:
        return
    else:
        _sum_down(step.estimates[plane], top, block, bounds.width)
    for y in range(first, end):
        _find_misses(bounds, row_start(bounds, plane, y), step)
        _choose(bounds, plane, y, step, step.slack if has_windows else -1)
        copy(step.bytes_[_PIXELS], PAD, pixels, y * bounds.width, bounds.width)


@inline
def _sum_down(estimates: np.ndarray, top: int, block: int, width: int) -> None:
    """Sum the rows of a window, each over `block`. Beyond the border the sums repeat, which moves a window inwards."""
    sums, share = estimates[_SUMS], np.float32(1) / np.float32(block)
    for x in range(PAD, PAD + width, LANES):
        total = lanes(estimates[top % RING], x)
        for row in range(1, _MOST_BLOCK):
            if row < block:
                total = saturated_sum(total, lanes(estimates[(top + row) % RING], x))
        simd.store(sums, x, scaled(total, share))
    end = PAD + width
    sums[PAD - 1], sums[end], sums[end + 1] = sums[PAD - 1 + block], sums[end - block], sums[end + 1 - block]


@inline
def _find_misses(bounds: Bounds, start: int, step: FlatStep) -> None:
    """Find by how much the intervals around each pixel miss having a value in common."""
    side, before, pitch = step.block + 2, (step.block + 1) // 2, pitch_of(bounds)
    greatest_lows, least_highs = step.bytes_[_GREATEST_LOW], step.bytes_[_LEAST_HIGH]
    corner = start - before * pitch - before
    for x in range(0, bounds.width + side, _BYTES):
        low, high = _common(bounds.lows, bounds.highs, corner + x, pitch, side)
        simd.store(greatest_lows, x, low)
        simd.store(least_highs, x, high)
    for x in range(0, bounds.width, _BYTES):
        low, high = _common(greatest_lows, least_highs, x, 1, side)
        simd.store(step.bytes_[_MISS], PAD + x, saturated_difference(low, high))


@inline
def _common(lows: np.ndarray, highs: np.ndarray, place: int, stride: int, count: int) -> tuple[Lanes, Lanes]:
    low, high = _load_bytes(lows, place), _load_bytes(highs, place)
    for index in range(1, _MOST_BLOCK + 2):
        low = simd.maximum(low, _load_bytes(lows, place + min(index, count - 1) * stride))
        high = simd.minimum(high, _load_bytes(highs, place + min(index, count - 1) * stride))
    return low, high


@inline
def _choose(bounds: Bounds, plane: int, y: int, step: FlatStep, slack: int) -> None:
    """Take the window's mean where the miss is within `slack`, and move the result into its interval."""
    own, sums = step.estimates[plane, y % RING], step.estimates[plane, _SUMS]
    start, before = row_start(bounds, plane, y) - PAD, (step.block - 1) // 2
    share, tie_break = np.float32(1) / np.float32(step.block), TIE_BREAK * TICKS
    for x in range(PAD, PAD + bounds.width, LANES):
        total = lanes(sums, x - before)
        for offset in range(1, _MOST_BLOCK):
            if offset < step.block:
                total = saturated_sum(total, lanes(sums, x - before + offset))
        is_flat = simd.convert(lanes(step.bytes_[_MISS], x), np.int16) <= slack
        value = simd.where(is_flat, scaled(total, share) + tie_break, lanes(own, x))
        grey = simd.convert(simd.clipped(value, -MID_GREY, MID_GREY - TICKS) + (MID_GREY + TICKS // 2), np.int16)
        pixels = simd.convert(grey >> TICK_BITS, np.uint8)
        within = simd.clipped(pixels, lanes(bounds.lows, start + x), lanes(bounds.highs, start + x))
        simd.store(step.bytes_[_PIXELS], x, within)
