"""The smoother's row and column solves by the Thomas algorithm, one lane a line."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from msdec.kernels.cuda.launch import launch
from msdec.reconstruct.wls import MAX_EXPONENT, Smoothing


def smooth(values: Tensor, guide: Tensor, smoothing: Smoothing) -> Tensor:
    values, guide = values.contiguous(), guide.contiguous()
    factors, (height, width) = torch.empty_like(values), values.shape[-2:]
    for strength in smoothing.schedule:
        for length, stride in ((width, 1), (height, width)):
            constants = strength, 1 / smoothing.sigma, float(MAX_EXPONENT)
            launch(solve_kernel, values.numel() // length, 32, values, guide, factors, *constants, length, stride)
    return values


@triton.jit
def solve_kernel(
    values: tl.tensor,
    guide: tl.tensor,
    factors: tl.tensor,
    strength: float,
    decay: float,
    deepest: float,
    length: int,
    stride: int,
    count: int,
    LANES: tl.constexpr,
) -> None:
    """Solve `count` lines in place. Their pixels lie `stride` apart: 1 for rows, and the width for columns."""
    line = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    valid, pixel = line < count, line // stride * stride * length + line % stride
    shade = tl.load(guide + pixel, valid, 0).to(tl.float32)
    zeros = tl.zeros((LANES,), tl.float32)
    value, factor, link = zeros, zeros, zeros
    for index in range(length):
        has_next = tl.where(valid, index + 1, length) < length
        next_shade = tl.load(guide + pixel + stride, has_next, 0).to(tl.float32)
        next_link = tl.where(has_next, strength * tl.exp(-tl.minimum(tl.abs(next_shade - shade) * decay, deepest)), 0.0)
        scale = 1.0 / (1.0 + link + next_link - link * factor)
        value, factor = (tl.load(values + pixel, valid, 0.0) + link * value) * scale, next_link * scale
        tl.store(values + pixel, value, valid)
        tl.store(factors + pixel, factor, valid)
        pixel, shade, link = pixel + stride, next_shade, next_link
    tl.debug_barrier()  # the compiler may give a line's loads below to another thread than its stores above
    for _ in range(length):  # the last factor is zero, so the last value stands
        pixel -= stride
        value = tl.load(values + pixel, valid, 0.0) + tl.load(factors + pixel, valid, 0.0) * value
        tl.store(values + pixel, value, valid)
