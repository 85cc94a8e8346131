"""The smoother's row and column solves by the Thomas algorithm, one lane a line.

A warp reads and writes its lines a few pixels at a time. Along rows, those lie side by side in memory, where one pixel
of each row would take a whole transaction.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from msdec.kernels.cuda.launch import extent, kernel, start, table_for
from msdec.reconstruct.wls import MAX_EXPONENT, Smoothing

_LINES = 32  # for one warp
_HALVINGS = tl.constexpr(3)
_RUN = tl.constexpr(1 << _HALVINGS.value)  # pixels; as floats they fill a sector of memory


def smooth(values: Tensor, guide: Tensor, smoothing: Smoothing, extents: Tensor | None = None) -> Tensor:
    values = values.contiguous()
    batch, channels, height, width = values.shape
    arrays = values, guide.contiguous(), torch.empty_like(values), table_for(values, extents)
    for strength in smoothing.schedule:
        arguments = *arrays, float(strength), 1 / smoothing.sigma, float(MAX_EXPONENT), channels, height, width
        for along_rows, lines in ((True, height), (False, width)):
            programs = batch * channels * triton.cdiv(lines, _LINES)
            start(solve_kernel, programs, *arguments, ALONG_ROWS=along_rows, LANES=_LINES, num_warps=1)
    return values


@triton.jit
def _apart(run: tl.tensor, LANES: tl.constexpr) -> tuple:
    """A block of shape (lines, pixels) as a vector for each pixel."""
    parts: tl.tuple = (tl.reshape(run, (LANES, 2, 2, 2)),)
    for _ in tl.static_range(_HALVINGS):
        evens: tl.tuple = ()
        odds: tl.tuple = ()
        for index in tl.static_range(len(parts)):
            even, odd = tl.split(parts[index])
            evens, odds = evens + (even,), odds + (odd,)
        parts = evens + odds
    return parts


@triton.jit
def _together(parts: tl.tuple, LANES: tl.constexpr) -> tl.tensor:
    """The inverse of `_apart`."""
    for _ in tl.static_range(_HALVINGS):
        joined: tl.tuple = ()
        for index in tl.static_range(len(parts) // 2):
            joined += (tl.join(parts[index], parts[index + len(parts) // 2]),)
        parts = joined
    return tl.reshape(parts[0], (LANES, _RUN))


@kernel
def solve_kernel(
    values: tl.tensor,
    guide: tl.tensor,
    factors: tl.tensor,
    extents: tl.tensor,
    strength: float,
    decay: float,
    deepest: float,
    channels: int,
    height: int,
    width: int,
    ALONG_ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Solve each row, or each column, in place. Past a line's end, its links and values are zero."""
    programs = tl.cdiv(height if ALONG_ROWS else width, LANES)
    plane = (tl.program_id(0) // programs).to(tl.int64)
    rows, columns, _ = extent(extents, plane // channels)
    line, step = tl.program_id(0) % programs * LANES + tl.arange(0, LANES)[:, None], tl.arange(0, _RUN)[None, :]
    if ALONG_ROWS:
        length, stride, places, valid = columns, 1, line * width + step, line < rows
    else:
        length, stride, places, valid = rows, width, line + step * width, line < columns
    values, guide, factors = (
        values + plane * height * width,
        guide + plane * height * width,
        factors + plane * height * width,
    )

    zero = tl.zeros((LANES,), tl.float32)
    value, factor, link = zero, zero, zero
    for first in range(0, length, _RUN):
        place, is_there, has_next = (
            places + first * stride,
            valid & (first + step < length),
            valid & (first + step + 1 < length),
        )
        apart = tl.load(guide + place + stride, has_next, 0).to(tl.float32) - tl.load(guide + place, has_next, 0).to(
            tl.float32
        )
        links = _apart(tl.where(has_next, strength * tl.exp(-tl.minimum(tl.abs(apart) * decay, deepest)), 0.0), LANES)
        given = _apart(tl.load(values + place, is_there, 0.0), LANES)
        solved: tl.tuple = ()
        passed_on: tl.tuple = ()
        for index in tl.static_range(_RUN):
            scale = 1.0 / (1.0 + link + links[index] - link * factor)
            value, factor, link = (given[index] + link * value) * scale, links[index] * scale, links[index]
            solved, passed_on = solved + (value,), passed_on + (factor,)
        tl.store(values + place, _together(solved, LANES), is_there)
        tl.store(factors + place, _together(passed_on, LANES), is_there)
    tl.debug_barrier()  # the compiler may give a line's loads below to another thread than its stores above
    for done in range(0, length, _RUN):  # the last factor is zero, so the last value stands
        first = (length - 1) // _RUN * _RUN - done
        place, is_there = places + first * stride, valid & (first + step < length)
        given = _apart(tl.load(values + place, is_there, 0.0), LANES)
        passed_back, solved = _apart(tl.load(factors + place, is_there, 0.0), LANES), ()
        for index in tl.static_range(_RUN):
            value = given[_RUN - 1 - index] + passed_back[_RUN - 1 - index] * value
            solved = (value,) + solved
        tl.store(values + place, _together(solved, LANES), is_there)
