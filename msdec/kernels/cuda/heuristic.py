"""The running intersection, one lane a pixel. Outside a picture, intervals are 0 to 255 and change nothing."""

import torch
import triton.language as tl
from torch import Tensor

from msdec.kernels.cuda.launch import for_each_pixel, kernel, locate, within
from msdec.kernels.cuda.observation import interval
from msdec.reconstruct.heuristic import Offsets
from msdec.reconstruct.observation import Observation


def intersect(seen: Observation, offsets: Offsets) -> Tensor:
    low, high = seen.low.contiguous(), seen.high.contiguous()
    middles = torch.empty_like(low)
    for_each_pixel(intersect_kernel, low.shape, low, high, middles, OFFSETS=offsets)
    return middles


@kernel
def intersect_kernel(
    lows: tl.tensor,
    highs: tl.tensor,
    middles: tl.tensor,
    channels: int,
    height: int,
    width: int,
    LANES: tl.constexpr,
    OFFSETS: tl.constexpr,
) -> None:
    _, pixel, y, x, valid = locate(height, width, LANES)
    low, high = interval(lows, highs, pixel, valid)
    for index in tl.static_range(len(OFFSETS)):
        row, column = y + OFFSETS[index][0], x + OFFSETS[index][1]
        is_there = valid & within(row, column, height, width)
        other_low, other_high = interval(lows, highs, pixel + (row - y) * width + (column - x), is_there)
        new_low, new_high = tl.maximum(low, other_low), tl.minimum(high, other_high)
        meets = new_low <= new_high
        low, high = tl.where(meets, new_low, low), tl.where(meets, new_high, high)
    tl.store(middles + pixel, (((low + high).to(tl.int32) + 1) >> 1).to(tl.uint8), valid)
