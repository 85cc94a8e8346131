"""Evening out flat regions and projecting, one lane a pixel."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from msdec.kernels.cuda.launch import clamp, extent, for_each_pixel, kernel, locate, parts_of, within
from msdec.kernels.cuda.observation import interval, nearest_within
from msdec.reconstruct.flat import TIE_BREAK, margins, slack
from msdec.reconstruct.observation import Observation


def finish(seen: Observation, estimate: Tensor) -> Tensor:
    result = torch.empty(estimate.shape, dtype=torch.uint8, device=estimate.device)
    block = seen.quantiser.block
    arguments = *parts_of(seen), estimate.contiguous(), result, float(slack(seen.quantiser)), TIE_BREAK
    for_each_pixel(finish_kernel, result.shape, *arguments, BLOCK=block, BEFORE=margins(block)[0])
    return result


@triton.jit
def has_room(y: tl.tensor, x: tl.tensor, rows: tl.tensor, columns: tl.tensor, SIDE: tl.constexpr) -> tl.tensor:
    """Whether a pixel is inside a picture that can hold a window."""
    return within(y, x, tl.where(rows >= SIDE, rows, 0), tl.where(columns >= SIDE, columns, 0))


@triton.jit
def window_mean(
    plane: tl.tensor,
    y: tl.tensor,
    x: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    width: int,
    mask: tl.tensor,
    SIDE: tl.constexpr,
) -> tl.tensor:
    """The mean of `windows.around`. The picture at `plane` has room for a window wherever `mask` is set."""
    corner = plane + clamp(y - (SIDE - 1) // 2, 0, rows - SIDE) * width + clamp(x - (SIDE - 1) // 2, 0, columns - SIDE)
    total = tl.zeros(y.shape, tl.float32)
    for dy in tl.static_range(SIDE):
        for dx in tl.static_range(SIDE):
            total += tl.load(corner + dy * width + dx, mask, 0.0)
    return total / (SIDE * SIDE)


@kernel
def finish_kernel(
    lows: tl.tensor,
    highs: tl.tensor,
    extents: tl.tensor,
    estimates: tl.tensor,
    results: tl.tensor,
    slack: float,
    tie_break: float,
    channels: int,
    height: int,
    width: int,
    LANES: tl.constexpr,
    BLOCK: tl.constexpr,
    BEFORE: tl.constexpr,
) -> None:
    plane, pixel, y, x, valid = locate(height, width, LANES)
    rows, columns, _ = extent(extents, plane // channels)
    is_inside = within(y, x, rows, columns)
    low, high = interval(lows, highs, pixel, is_inside)
    common_low, common_high = low, high
    for dy in range(-BEFORE, BLOCK + 2 - BEFORE):
        for dx in tl.static_range(-BEFORE, BLOCK + 2 - BEFORE):
            other_low, other_high = interval(
                lows, highs, pixel + dy * width + dx, within(y + dy, x + dx, rows, columns)
            )
            common_low = tl.maximum(common_low, other_low)
            common_high = tl.minimum(common_high, other_high)
    is_flat = has_room(y, x, rows, columns, BLOCK) & (common_low <= common_high + slack)
    mean = window_mean(estimates + plane * height * width, y, x, rows, columns, width, is_flat, BLOCK)
    estimate = tl.where(is_flat, mean + tie_break, tl.load(estimates + pixel, is_inside, 0.0))
    tl.store(results + pixel, nearest_within(estimate, low, high), valid)
