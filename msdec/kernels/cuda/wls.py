"""The smoother's row and column solves by the Thomas algorithm, one lane a line."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from msdec.kernels.cuda.launch import extent, kernel, start, table_for
from msdec.reconstruct.wls import MAX_EXPONENT, Smoothing

_LINES = 32  # for one warp


def smooth(values: Tensor, guide: Tensor, smoothing: Smoothing, extents: Tensor | None = None) -> Tensor:
    values = values.contiguous()
    batch, channels, height, width = values.shape
    arrays = values, guide.contiguous(), torch.empty_like(values), table_for(values, extents)
    for strength in smoothing.schedule:
        constants = float(strength), 1 / smoothing.sigma, float(MAX_EXPONENT)
        for along_rows, lines in ((1, height), (0, width)):
            grid = triton.cdiv(lines, _LINES), batch * channels
            start(
                solve_kernel, grid, *arrays, *constants, along_rows, channels, height, width, LANES=_LINES, num_warps=1
            )
    return values


@kernel
def solve_kernel(
    values: tl.tensor,
    guide: tl.tensor,
    factors: tl.tensor,
    extents: tl.tensor,
    strength: float,
    decay: float,
    deepest: float,
    along_rows: int,
    channels: int,
    height: int,
    width: int,
    LANES: tl.constexpr,
) -> None:
    """Solve each row, or each column, in place."""
    plane = tl.program_id(1).to(tl.int64)
    rows, columns, _ = extent(extents, plane // channels)
    length = tl.where(along_rows == 1, columns, rows)
    stride = tl.where(along_rows == 1, 1, width)
    line = tl.program_id(0) * LANES + tl.arange(0, LANES)
    valid = line < tl.where(along_rows == 1, rows, columns)
    pixel = plane * height * width + line * tl.where(along_rows == 1, width, 1)
    shade = tl.load(guide + pixel, valid, 0).to(tl.float32)
    value = tl.zeros((LANES,), tl.float32)
    factor = tl.zeros((LANES,), tl.float32)
    link = tl.zeros((LANES,), tl.float32)
    for index in range(length):
        has_next = tl.where(valid, length, 0) > index + 1
        next_shade = tl.load(guide + pixel + stride, has_next, 0).to(tl.float32)
        next_link = tl.where(has_next, strength * tl.exp(-tl.minimum(tl.abs(next_shade - shade) * decay, deepest)), 0.0)
        scale = 1.0 / (1.0 + link + next_link - link * factor)
        value = (tl.load(values + pixel, valid, 0.0) + link * value) * scale
        factor = next_link * scale
        tl.store(values + pixel, value, valid)
        tl.store(factors + pixel, factor, valid)
        pixel += stride
        shade = next_shade
        link = next_link
    tl.debug_barrier()  # the compiler may give a line's loads below to another thread than its stores above
    for _step in range(length):  # the last factor is zero, so the last value stands
        pixel -= stride
        value = tl.load(values + pixel, valid, 0.0) + tl.load(factors + pixel, valid, 0.0) * value
        tl.store(values + pixel, value, valid)
