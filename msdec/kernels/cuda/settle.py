"""Keeping a refiner's flat regions flat: each tile's bounds, their common intervals, and then the pixels."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from msdec.kernels.cuda.flat import has_room, window_mean
from msdec.kernels.cuda.launch import extent, for_each_pixel, kernel, locate, parts_of, within
from msdec.reconstruct.observation import Observation

Bounds = tuple[Tensor, Tensor]  # lows and highs


def tile_bounds(seen: Observation) -> Bounds:
    """The interval that each tile's pixels have in common; its low is above its high if there is none."""
    block = seen.quantiser.block
    low, high, _ = parts_of(seen)
    return _common((low, high), (0, 0), (block, block), block)


def _common(bounds: Bounds, before: tuple[int, int], sides: tuple[int, int], stride: int = 1) -> Bounds:
    batch, channels, height, width = bounds[0].shape
    grid = batch, channels, triton.cdiv(height, stride), triton.cdiv(width, stride)
    results = bounds[0].new_empty(grid), bounds[0].new_empty(grid)
    for_each_pixel(common_kernel, grid, *bounds, *results, stride, *before, *sides, height, width)
    return results


def settle(estimate: Tensor, seen: Observation, sight: int) -> Tensor:
    block = seen.quantiser.block
    extents, own = parts_of(seen)[2], tile_bounds(seen)
    near = _common(own, (1, 1), (3, 3))
    far = _common(_common(own, (sight, 0), (2 * sight + 1, 1)), (0, sight), (1, 2 * sight + 1))
    result = torch.empty_like(estimate)
    narrow = seen.quantiser.step // block**2
    for_each_pixel(settle_kernel, result.shape, estimate, extents, *near, *far, result, narrow, BLOCK=block)
    return result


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
    """The greatest low and the least high of a window."""
    plane, place, y, x, valid = locate(height, width, LANES)
    low = tl.zeros((LANES,), tl.int32)
    high = tl.full((LANES,), 255, tl.int32)
    for dy in range(window_height):
        for dx in range(window_width):
            row, column = y * stride - above + dy, x * stride - before + dx
            source = (plane * source_height + row) * source_width + column
            is_there = within(row, column, source_height, source_width)
            low = tl.maximum(low, tl.load(lows + source, is_there, 0).to(tl.int32))
            high = tl.minimum(high, tl.load(highs + source, is_there, 255).to(tl.int32))
    tl.store(common_lows + place, low.to(tl.uint8), valid)
    tl.store(common_highs + place, high.to(tl.uint8), valid)


@kernel
def settle_kernel(
    estimates: tl.tensor,
    extents: tl.tensor,
    near_lows: tl.tensor,
    near_highs: tl.tensor,
    far_lows: tl.tensor,
    far_highs: tl.tensor,
    results: tl.tensor,
    narrow: int,
    channels: int,
    height: int,
    width: int,
    LANES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    plane, pixel, y, x, valid = locate(height, width, LANES)
    rows, columns, _ = extent(extents, plane // channels)
    tile = (plane * tl.cdiv(height, BLOCK) + y // BLOCK) * tl.cdiv(width, BLOCK) + x // BLOCK
    is_flat = has_room(y, x, rows, columns, BLOCK)
    is_flat &= tl.load(near_lows + tile, valid, 0).to(tl.int32) <= tl.load(near_highs + tile, valid, 0).to(tl.int32)
    mean = window_mean(estimates + plane * height * width, y, x, rows, columns, width, is_flat, BLOCK)
    estimate = tl.where(is_flat, mean, tl.load(estimates + pixel, valid, 0.0))
    low, high = tl.load(far_lows + tile, valid, 0).to(tl.int32), tl.load(far_highs + tile, valid, 0).to(tl.int32)
    value = tl.where(high == 255, 255.0, tl.where(low == 0, 0.0, (low + high).to(tl.float32) / 2))
    tl.store(results + pixel, tl.where(is_flat & (low <= high) & (high - low <= narrow), value, estimate), valid)
