"""The smoother's tridiagonal solves by the Thomas algorithm, vectorised across many lines at once.

Columns already lie side by side. Rows are turned into columns, a strip at a time, while they are in the cache.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from msdec.jit import inline, kernel, prefer_wide_vectors
from msdec.jit.aligned import aligned_empty
from msdec.kernels.cpu.planes import planes, shaped_as
from msdec.kernels.cpu.transpose import transpose
from msdec.reconstruct.wls import MAX_EXPONENT, Smoothing

_STRIP = 64  # rows; enough independent solves to hide the latency of a division
_ONE = np.float32(1)
_LOG2_E = math.log2(math.e)
_DEEPEST = np.float32(MAX_EXPONENT * _LOG2_E)
_POWER_SERIES = tuple(np.float32(math.log(2) ** n / math.factorial(n)) for n in range(6, -1, -1))  # of 2^x, to 2e-7


class _Scratch(NamedTuple):
    """A line of n pixels has n + 1 links, of which the first and the last are zero."""

    turned: np.ndarray  # a strip's values, links and factors, shape (3, W + 1, strip)
    links: np.ndarray  # its links before they are turned, and then those along its columns, shape (strip + 1, W)
    factors: np.ndarray  # of the column solves, shape (H, W)
    last: np.ndarray  # the latest value and factor, of the row solves and of the column solves


def smooth(values: Tensor, guide: Tensor, smoothing: Smoothing, _extents: Tensor | None = None) -> Tensor:
    result = planes(values)
    height, width = result.shape[1:]
    strip = min(_STRIP, height)
    shapes = (3, width + 1, strip), (strip + 1, width), (height, width), (2, 2, max(width, strip))
    scratch = _Scratch._make(aligned_empty(*shape) for shape in shapes)
    scratch.turned.fill(0)
    _smooth(
        result, planes(guide), np.array(smoothing.schedule, np.float32), np.float32(_LOG2_E / smoothing.sigma), scratch
    )
    return shaped_as(result, values)


@kernel
def _smooth(images: np.ndarray, guides: np.ndarray, schedule: np.ndarray, decay: np.float32, scratch: _Scratch) -> None:
    count, height, width = images.shape
    links = scratch.links
    last = scratch.last[1]
    for plane in range(count):
        image, guide = images[plane], guides[plane]
        for strength in schedule:
            last.fill(0)
            for top in range(0, height, _STRIP):
                rows = image[top : top + _STRIP]
                for y in range(len(rows)):
                    _link(guide[top + y], guide[top + y, 1:], strength, decay, links[y], width - 1)
                _solve_rows(rows, scratch)
                for y in range(top, top + len(rows) + 1):
                    inner = strength if 0 < y < height else np.float32(0)
                    _link(guide[max(y - 1, 0)], guide[min(y, height - 1)], inner, decay, links[y - top], width)
                _eliminate(rows, links, scratch.factors[top:], last)
            _substitute(image, scratch.factors, last[0])


@inline
def _link(
    first: np.ndarray, second: np.ndarray, strength: np.float32, decay: np.float32, links: np.ndarray, count: int
) -> None:
    """λ·exp(−|difference| / σ). Neither a call to `exp` nor a table look-up would vectorise."""
    prefer_wide_vectors()
    for x in range(count):
        exponent = -min(abs(np.float32(first[x]) - np.float32(second[x])) * decay, _DEEPEST)
        whole = np.rint(exponent)
        power = np.float32(0)
        for index in range(len(_POWER_SERIES)):
            power = power * (exponent - whole) + _POWER_SERIES[index]
        links[x] = strength * power * np.int32((np.int32(whole) + 127) << 23).view(np.float32)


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
