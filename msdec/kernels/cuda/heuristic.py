"""The running intersection, one lane a pixel."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from msdec.kernels.cuda.launch import launch
from msdec.reconstruct.heuristic import Offsets
from msdec.reconstruct.observation import Observation


def intersect(seen: Observation, offsets: Offsets) -> Tensor:
    low, high = seen.low.contiguous(), seen.high.contiguous()
    middles = torch.empty_like(low)
    launch(
        intersect_kernel,
        low.numel(),
        512,
        low,
        high,
        middles,
        *low.shape[-2:],
        OFFSETS=offsets,
    )
    return middles


@triton.jit
def intersect_kernel(
    lows: tl.tensor,
    highs: tl.tensor,
    middles: tl.tensor,
    height: int,
    width: int,
    count: int,
    LANES: tl.constexpr,
    OFFSETS: tl.constexpr,
) -> None:
    pixel = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    valid, y, x = pixel < count, pixel // width % height, pixel % width
    low, high = tl.load(lows + pixel, valid, 0).to(tl.int32), tl.load(highs + pixel, valid, 0).to(tl.int32)
    for index in tl.static_range(len(OFFSETS)):
        row, column = y + OFFSETS[index][0], x + OFFSETS[index][1]
        inside = valid & (row >= 0) & (row < height) & (column >= 0) & (column < width)
        other = pixel + (row - y) * width + (column - x)
        new_low = tl.maximum(low, tl.load(lows + other, inside, 0).to(tl.int32))
        new_high = tl.minimum(high, tl.load(highs + other, inside, 0).to(tl.int32))
        meets = inside & (new_low <= new_high)
        low, high = tl.where(meets, new_low, low), tl.where(meets, new_high, high)
    tl.store(middles + pixel, ((low + high + 1) >> 1).to(tl.uint8), valid)
