"""Stencils that a warp works out as it walks down a strip of a picture.

Each lane has a column. It keeps what it needs of the rows above in registers, and gets its neighbours' values by a
shuffle. So a stencil of a stencil takes one launch, and what lies between the two never goes to memory. The outer
lanes and rows only feed the inner ones, and neighbouring strips overlap by that `HALO`.
"""

from typing import Any

import triton
import triton.language as tl

from msdec.kernels.cuda.launch import clamp, start

WARP = tl.constexpr(32)
ROWS = tl.constexpr(24)  # that a strip completes; more would waste less on the halo, and give a GPU fewer warps


def for_each_strip(compiled: Any, shape: tuple[int, ...], halo: int, *arguments: Any, **constants: Any) -> None:
    """Run `compiled(*arguments, channels, height, width)` with a warp for each strip of each plane of `shape`."""
    batch, channels, height, width = shape
    strips = triton.cdiv(height, ROWS.value) * triton.cdiv(width, WARP.value - 2 * halo)
    start(compiled, batch * channels * strips, *arguments, channels, height, width, HALO=halo, num_warps=1, **constants)


@triton.jit
def locate_strip(height: int, width: int, HALO: tl.constexpr) -> tuple:
    """The plane, the first row to complete, each lane's column, and whether the lane completes it."""
    across, down = tl.cdiv(width, WARP - 2 * HALO), tl.cdiv(height, ROWS)
    band, lane = tl.program_id(0) // across, tl.arange(0, WARP)
    x = tl.program_id(0) % across * (WARP - 2 * HALO) + lane - HALO
    return (band // down).to(tl.int64), band % down * ROWS, x, (lane >= HALO) & (lane < WARP - HALO) & (x < width)


@triton.jit
def beside(values: tl.tensor, offset: tl.tensor) -> tl.tensor:
    """The values of the lanes `offset` to the right. An outermost lane gets its own."""
    return tl.gather(values, clamp(tl.arange(0, WARP) + offset, 0, WARP - 1), 0)


@triton.jit
def zero_rows(COUNT: tl.constexpr) -> tuple:
    """Each is a value of its own. Triton does not carry `older = old` round a loop if both start as the same value."""
    rows: tl.tuple = ()
    for _ in tl.static_range(COUNT):
        rows += (tl.zeros((WARP,), tl.float32),)
    return rows


@triton.jit
def summed_across(values: tl.tuple, x: tl.tensor, columns: tl.tensor) -> tuple:
    """Each of `values`, with its two neighbours in the row. The border is repeated."""
    sums: tl.tuple = ()
    for index in tl.static_range(len(values)):
        left, right = (
            beside(values[index], tl.where(x > 0, -1, 0)),
            beside(values[index], tl.where(x < columns - 1, 1, 0)),
        )
        sums += (left + values[index] + right,)
    return sums


@triton.jit
def means_of_nine(above: tl.tuple, here: tl.tuple, below: tl.tuple, y: tl.tensor, rows: tl.tensor) -> tuple:
    """Over the 3×3 window around row `y`, from three rows of `summed_across`. The border is repeated."""
    means: tl.tuple = ()
    for index in tl.static_range(len(here)):
        outer = tl.where(y > 0, above[index], here[index]) + tl.where(y < rows - 1, below[index], here[index])
        means += ((here[index] + outer) * (1 / 9),)
    return means
