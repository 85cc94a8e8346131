"""Keeping a refiner's flat regions flat: each cell's bounds, a verdict for each cell, and then the pixels."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from msdec.kernels.cuda.flat import has_room, window_mean
from msdec.kernels.cuda.launch import extent, for_each_pixel, kernel, locate, parts_of, within
from msdec.reconstruct.observation import Observation

Bounds = tuple[Tensor, Tensor]  # lows and highs; a low above its high means that there is no common value
_DETAILED, _FLAT = tl.constexpr(-2.0), tl.constexpr(-1.0)  # any other verdict is the cell's value


def _common(bounds: Bounds, before: tuple[int, int], sides: tuple[int, int], stride: int = 1) -> Bounds:
    batch, channels, height, width = bounds[0].shape
    grid = batch, channels, triton.cdiv(height, stride), triton.cdiv(width, stride)
    results = bounds[0].new_empty(grid), bounds[0].new_empty(grid)
    for_each_pixel(common_kernel, grid, *bounds, *results, stride, *before, *sides, height, width)
    return results


def settle(estimate: Tensor, seen: Observation, sight: int) -> Tensor:
    block = seen.quantiser.block
    low, high, extents = parts_of(seen)
    own = _common((low, high), (0, 0), (block, block), block)
    down = _common(own, (sight, 0), (2 * sight + 1, 1))
    verdicts, result = estimate.new_empty(own[0].shape), torch.empty_like(estimate)
    for_each_pixel(verdict_kernel, verdicts.shape, *own, *down, verdicts, sight, seen.quantiser.step // block**2)
    for_each_pixel(settle_kernel, result.shape, estimate, extents, verdicts, result, BLOCK=block)
    return result


@triton.jit
def _intersection(
    lows: tl.tensor,
    highs: tl.tensor,
    top: tl.tensor,
    left: tl.tensor,
    window_height: int,
    window_width: int,
    height: int,
    width: int,
    mask: tl.tensor,
) -> tuple:
    """The greatest low and the least high of a window on one plane."""
    low = tl.zeros(top.shape, tl.int32)
    high = tl.full(top.shape, 255, tl.int32)
    for dy in range(window_height):
        for dx in range(window_width):
            place, is_there = (top + dy) * width + left + dx, mask & within(top + dy, left + dx, height, width)
            low = tl.maximum(low, tl.load(lows + place, is_there, 0).to(tl.int32))
            high = tl.minimum(high, tl.load(highs + place, is_there, 255).to(tl.int32))
    return low, high


@kernel
def common_kernel(
    lows: tl.tensor,
    highs: tl.tensor,
    common_lows: tl.tensor,
    common_highs: tl.tensor,
    stride: int,
    above: int,
    before: int,
    window_height: int,
    window_width: int,
    source_height: int,
    source_width: int,
    channels: int,
    height: int,
    width: int,
    LANES: tl.constexpr,
) -> None:
    plane, place, y, x, valid = locate(height, width, LANES)
    first = plane * source_height * source_width
    top, left = y * stride - above, x * stride - before
    low, high = _intersection(
        lows + first, highs + first, top, left, window_height, window_width, source_height, source_width, valid
    )
    tl.store(common_lows + place, low.to(tl.uint8), valid)
    tl.store(common_highs + place, high.to(tl.uint8), valid)


@kernel
def verdict_kernel(
    lows: tl.tensor,
    highs: tl.tensor,
    down_lows: tl.tensor,
    down_highs: tl.tensor,
    verdicts: tl.tensor,
    sight: int,
    narrow: int,
    channels: int,
    height: int,
    width: int,
    LANES: tl.constexpr,
) -> None:
    """`lows` and `highs` are each cell's own; `down_lows` and `down_highs` take in those within `sight` rows."""
    plane, cell, y, x, valid = locate(height, width, LANES)
    first = plane * height * width
    low, high = _intersection(lows + first, highs + first, y - 1, x - 1, 3, 3, height, width, valid)
    is_flat = valid & (low <= high)
    low, high = _intersection(
        down_lows + first, down_highs + first, y, x - sight, 1, 2 * sight + 1, height, width, is_flat
    )
    value = tl.where(high == 255, 255.0, tl.where(low == 0, 0.0, (low + high).to(tl.float32) / 2))
    verdict = tl.where((low <= high) & (high - low <= narrow), value, _FLAT)
    tl.store(verdicts + cell, tl.where(is_flat, verdict, _DETAILED), valid)


@kernel
def settle_kernel(
    estimates: tl.tensor,
    extents: tl.tensor,
    verdicts: tl.tensor,
    results: tl.tensor,
    channels: int,
    height: int,
    width: int,
    LANES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    plane, pixel, y, x, valid = locate(height, width, LANES)
    rows, columns, _ = extent(extents, plane // channels)
    cell = (plane * tl.cdiv(height, BLOCK) + y // BLOCK) * tl.cdiv(width, BLOCK) + x // BLOCK
    verdict = tl.load(verdicts + cell, has_room(y, x, rows, columns, BLOCK), _DETAILED)
    mean = window_mean(estimates + plane * height * width, y, x, rows, columns, width, verdict == _FLAT, BLOCK)
    own = tl.load(estimates + pixel, valid & (verdict == _DETAILED), 0.0)
    tl.store(results + pixel, tl.where(verdict == _DETAILED, own, tl.where(verdict == _FLAT, mean, verdict)), valid)
