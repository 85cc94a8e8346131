"""What a program reads of its stripe's row in the table of `kernels.payloads`."""

import triton
import triton.language as tl

from msdec.entropy.ans import model as spec
from msdec.entropy.ans.stripes import MARGIN
from msdec.kernels import payloads as table

COLUMNS, PICTURE, HEIGHT, WIDTH = map(tl.constexpr, (table.COLUMNS, table.PICTURE, table.HEIGHT, table.WIDTH))
LANES, PITCH, SUBIMAGES, PARTS = map(tl.constexpr, (table.LANES, table.PITCH, table.SUBIMAGES, table.PARTS))
FIRST, SPAN = tl.constexpr(table.FIRST), tl.constexpr(table.SPAN)
PASSES, PERIOD, ABSENT = tl.constexpr(spec.PASSES), tl.constexpr(spec.PERIOD), tl.constexpr(-1)
_MARGIN, _FAMILIES = tl.constexpr(MARGIN), tl.constexpr(spec.FAMILIES)


@triton.jit
def slabs_of(levels: tl.tensor, stripe: tl.tensor, planes: int) -> tuple:
    """Where the stripe's first sample is, and how far apart its slabs and their rows are."""
    pitch = tl.load(stripe + PITCH)
    first = tl.load(stripe + FIRST).to(tl.int64) * (planes * PASSES) + _MARGIN * (pitch + 1)
    return levels + first, tl.load(stripe + SPAN), pitch


@triton.jit
def slab_size(stripe: tl.tensor, subimage: int, top: int, left: int, spacing: int) -> tuple:
    """The rows and columns of a slab whose pixels are `spacing` apart. It has no rows if it has not arrived."""
    rows = (tl.load(stripe + HEIGHT) - top + spacing - 1) // spacing
    columns = (tl.load(stripe + WIDTH) - left + spacing - 1) // spacing
    return tl.where((subimage < tl.load(stripe + SUBIMAGES)) & (columns > 0), rows, 0), columns


@triton.jit
def part_of(stripe: tl.tensor, subimage: int, data: tl.tensor) -> tuple:
    """Where the subimage's part starts and ends, whether it is stored, and if it is not, its family."""
    part = stripe + PARTS + 3 * subimage
    begin, end = tl.load(part), tl.load(part + 1)
    family = tl.load(data + begin, begin < end, 0).to(tl.int32)
    return begin, end, end - begin == tl.load(part + 2), tl.minimum(family, _FAMILIES - 1)
