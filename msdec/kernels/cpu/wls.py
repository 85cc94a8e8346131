"""The smoother's tridiagonal solves by the Thomas algorithm, vectorised across many lines at once.

Columns already lie side by side. Rows are turned into columns, a strip at a time, while they are in the cache.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from torch import Tensor

from msdec.jit import inline, kernel, prefer_wide_vectors, simd
from msdec.jit.aligned import aligned_empty
from msdec.kernels.cpu.planes import planes, shaped_as
from msdec.kernels.cpu.transpose import transpose
from msdec.reconstruct.wls import MAX_EXPONENT, Smoothing

_STRIP = 64  # rows; enough independent solves to hide the latency of a division
_LANES = 32
_ONE = np.float32(1)
_OCTAVE = 1 << 23  # what doubles a float32, in its bits
_BITS_OF_ONE = 127 * _OCTAVE
_NEPER = _OCTAVE * math.log2(math.e)
_DEEPEST = round(MAX_EXPONENT * _NEPER)
# 2^(m − 1) for a mantissa m from 1 to 2, to 4e-6 of its value; the highest power comes first.
_POWER = tuple(
    Chebyshev.interpolate(lambda m: 2 ** (m - 1), 4, (1, 2)).convert(kind=Polynomial).coef[::-1].astype("f4")
)

_load = simd.loader(_LANES)


class _Scratch(NamedTuple):
    """A line of n pixels has n + 1 links, of which the first and the last are zero."""

    turned: np.ndarray  # a strip's values, links and factors, shape (3, W + 1, strip)
    links: (
        np.ndarray
    )  # its links before they are turned, and then those along its columns, shape (strip + 1, W + padding)
    factors: np.ndarray  # of the column solves, shape (H, W)
    last: np.ndarray  # the latest value and factor, of the row solves and of the column solves
    gaps: np.ndarray  # the guide's differences along one row, in bytes


def smooth(values: Tensor, guide: Tensor, smoothing: Smoothing, _extents: Tensor | None = None) -> Tensor:
    result = planes(values)
    height, width = result.shape[1:]
    strip = min(_STRIP, height)
    padded = width + _LANES - width % _LANES
    shapes = (3, width + 1, strip), (strip + 1, padded), (height, width), (2, 2, max(width, strip))
    turned, links, factors, last = (aligned_empty(*shape) for shape in shapes)
    turned[1, 0] = turned[1, width] = 0
    scratch = _Scratch(turned, links, factors, last, np.zeros(padded, np.uint8))
    _smooth(result, planes(guide), np.array(smoothing.schedule, np.float32), round(_NEPER / smoothing.sigma), scratch)
    return shaped_as(result, values)


@kernel
def _smooth(images: np.ndarray, guides: np.ndarray, schedule: np.ndarray, decay: int, scratch: _Scratch) -> None:
    count, height, _ = images.shape
    links = scratch.links
    last = scratch.last[1]
    for plane in range(count):
        image, guide = images[plane], guides[plane]
        for strength in schedule:
            last.fill(0)
            for top in range(0, height, _STRIP):
                rows = image[top : top + _STRIP]
                for y in range(len(rows)):
                    _link(guide[top + y], guide[top + y, 1:], strength, decay, links[y], scratch.gaps)
                _solve_rows(rows, scratch)
                for y in range(top, top + len(rows) + 1):
                    inner = strength if 0 < y < height else np.float32(0)
                    _link(guide[max(y - 1, 0)], guide[min(y, height - 1)], inner, decay, links[y - top], scratch.gaps)
                _eliminate(rows, links, scratch.factors[top:], last)
            _substitute(image, scratch.factors, last[0])


@inline
def _link(
    first: np.ndarray, second: np.ndarray, strength: np.float32, decay: int, links: np.ndarray, gaps: np.ndarray
) -> None:
    """λ·exp(−|difference| / σ) along `second`. Neither a call to `exp` nor a table look-up would vectorise.

    Subtracting from the bits of 1.0 gives the right power of two, and a mantissa that only needs bending.
    """
    prefer_wide_vectors()
    for x in range(len(second)):
        gaps[x] = np.uint8(max(first[x], second[x]) - min(first[x], second[x]))
    for x in range(0, len(second), _LANES):
        bits = _BITS_OF_ONE - simd.minimum(simd.convert(_load(gaps, x), np.int32) * decay, _DEEPEST)
        mantissa = simd.reinterpret(bits & (_OCTAVE - 1) | _BITS_OF_ONE, np.float32)
        power = mantissa * _POWER[0] + _POWER[1]
        for index in range(2, len(_POWER)):
            power = power * mantissa + _POWER[index]
        simd.store(links, x, power * simd.reinterpret(bits & -_OCTAVE, np.float32) * strength)


@inline
def _solve_rows(rows: np.ndarray, scratch: _Scratch) -> None:
    height, width = rows.shape
    last = scratch.last[0]
    values, links, factors = scratch.turned[0][:width], scratch.turned[1], scratch.turned[2]
    transpose(rows, values, height, width)
    transpose(scratch.links, links[1:], height, width - 1)
    last.fill(0)
    _eliminate(values, links, factors, last)
    _substitute(values, factors, last[0])
    transpose(values, rows, width, height)


@inline
def _eliminate(values: np.ndarray, links: np.ndarray, factors: np.ndarray, last: np.ndarray) -> None:
    """Sweep down the columns, leaving `u[y] = values[y] + factors[y]·u[y + 1]`.

    `last` repeats the line before: a loop over two lines of one array fails LLVM's overlap test, and runs scalar.
    """
    prefer_wide_vectors()
    height, width = values.shape
    last_value, last_factor = last[0], last[1]
    for y in range(height):
        for x in range(width):
            above, below = links[y, x], links[y + 1, x]
            scale = _ONE / (_ONE + above + below - above * last_factor[x])
            factors[y, x] = last_factor[x] = below * scale
            values[y, x] = last_value[x] = (values[y, x] + above * last_value[x]) * scale


@inline
def _substitute(values: np.ndarray, factors: np.ndarray, last_value: np.ndarray) -> None:
    prefer_wide_vectors()
    height, width = values.shape
    for step in range(height - 1):
        y = abs(height - 2 - step)  # LLVM's overlap test always fails for an index that it can see running backwards
        row, factor = values[y], factors[y]
        for x in range(width):
            row[x] = last_value[x] = row[x] + factor[x] * last_value[x]
