"""The steps into and out of an `Observation`, one lane a pixel."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from msdec.format.settings import Layout, Overflow, Quantiser
from msdec.kernels.cuda.launch import clamp, extent, for_each_pixel, kernel, locate, table_for, within
from msdec.reconstruct.observation import Observation


def from_levels(
    levels: Tensor, quantiser: Quantiser, subimages: int, layout: Layout | None = None, extents: Tensor | None = None
) -> Observation:
    levels = levels.contiguous()
    low, high = torch.empty_like(levels), torch.empty_like(levels)
    sign = -1 if quantiser.overflow is Overflow.SUBTRACT else 1
    arguments = levels, low, high, table_for(levels, extents, subimages), quantiser.step, sign, *quantiser.open_levels
    for_each_pixel(observe_kernel, levels.shape, *arguments, BLOCK=quantiser.block)
    return Observation(low, high, quantiser, subimages, layout, extents)


def likeliest(seen: Observation, guide: Tensor) -> Tensor:
    result = torch.empty(guide.shape, dtype=torch.float32, device=guide.device)
    arguments = seen.low.contiguous(), seen.high.contiguous(), guide.contiguous(), result, seen.quantiser.step - 1.0
    for_each_pixel(likeliest_kernel, guide.shape, *arguments)
    return result


def project(seen: Observation, estimate: Tensor) -> Tensor:
    result = torch.empty(estimate.shape, dtype=torch.uint8, device=estimate.device)
    arguments = seen.low.contiguous(), seen.high.contiguous(), estimate.float().contiguous(), result
    for_each_pixel(project_kernel, estimate.shape, *arguments)
    return result


@triton.jit
def subimage_at(y: tl.tensor, x: tl.tensor, BLOCK: tl.constexpr) -> tl.tensor:
    row, column = y % BLOCK, x % BLOCK
    return row * BLOCK + tl.where(row % 2 == 1, BLOCK - 1 - column, column)


@triton.jit
def shift_at(y: tl.tensor, x: tl.tensor, step: int, BLOCK: tl.constexpr) -> tl.tensor:
    """δ (Eq. 3). Δ is a power of two."""
    return (2 * step * subimage_at(y, x, BLOCK) + BLOCK * BLOCK) // (2 * BLOCK * BLOCK) & (step - 1)


@triton.jit
def interval(lows: tl.tensor, highs: tl.tensor, pixel: tl.tensor, mask: tl.tensor) -> tuple:
    """In float32. Without `mask`, that of a missing pixel."""
    return tl.load(lows + pixel, mask, 0).to(tl.float32), tl.load(highs + pixel, mask, 255).to(tl.float32)


@triton.jit
def bin_of(low: tl.tensor, high: tl.tensor, reach: float) -> tuple:
    """`Observation.bins`. `reach` is Δ − 1."""
    lacking = tl.maximum(reach - (high - low), 0.0)
    return tl.where(low == 0, low - lacking, low), tl.where(low == 0, high, high + lacking)


@triton.jit
def nearest_in_core(value: tl.tensor, low: tl.tensor, high: tl.tensor, reach: float) -> tl.tensor:
    first, last = bin_of(low, high, reach)
    return tl.where(high - low == 255, value, clamp(value, first + reach / 2, last - reach / 2))


@triton.jit
def nearest_within(value: tl.tensor, low: tl.tensor, high: tl.tensor) -> tl.tensor:
    """Clamp, and round half to even, as PyTorch does."""
    value = clamp(value, low, high)
    below = value.to(tl.int32)
    rest = value - below.to(tl.float32)
    return tl.where((rest > 0.5) | ((rest == 0.5) & (below % 2 == 1)), below + 1, below).to(tl.uint8)


@kernel
def observe_kernel(
    levels: tl.tensor,
    lows: tl.tensor,
    highs: tl.tensor,
    extents: tl.tensor,
    step: int,
    sign: int,
    open_below: int,
    open_above: int,
    channels: int,
    height: int,
    width: int,
    LANES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    plane, pixel, y, x, valid = locate(height, width, LANES)
    rows, columns, subimages = extent(extents, plane // channels)
    received = within(y, x, rows, columns) & (subimage_at(y, x, BLOCK) < subimages)
    level = tl.load(levels + pixel, received, 0).to(tl.int32)
    first = level * step - sign * shift_at(y, x, step, BLOCK)
    low = tl.where(received & (level != open_below), clamp(first, 0, 255), 0)
    high = tl.where(received & (level != open_above), clamp(first + step - 1, 0, 255), 255)
    tl.store(lows + pixel, low.to(tl.uint8), valid)
    tl.store(highs + pixel, high.to(tl.uint8), valid)


@kernel
def likeliest_kernel(
    lows: tl.tensor,
    highs: tl.tensor,
    guide: tl.tensor,
    results: tl.tensor,
    reach: float,
    channels: int,
    height: int,
    width: int,
    LANES: tl.constexpr,
) -> None:
    _, pixel, _, _, valid = locate(height, width, LANES)
    low, high = interval(lows, highs, pixel, valid)
    tl.store(results + pixel, nearest_in_core(tl.load(guide + pixel, valid, 0).to(tl.float32), low, high, reach), valid)


@kernel
def project_kernel(
    lows: tl.tensor,
    highs: tl.tensor,
    estimates: tl.tensor,
    results: tl.tensor,
    channels: int,
    height: int,
    width: int,
    LANES: tl.constexpr,
) -> None:
    _, pixel, _, _, valid = locate(height, width, LANES)
    low, high = interval(lows, highs, pixel, valid)
    tl.store(results + pixel, nearest_within(tl.load(estimates + pixel, valid, 0.0), low, high), valid)
