"""A mosaic as four planes, one lane a pixel of a plane."""

import triton
import triton.language as tl
from torch import Tensor

from msdec.kernels.cuda.launch import extent, for_each_pixel, kernel, locate, table_for, within
from msdec.reconstruct.mosaic import PLANES


def stack_planes(mosaic: Tensor, block: int, extents: Tensor | None = None) -> Tensor:
    batch, _, height, width = mosaic.shape
    planes = mosaic.new_empty((batch, PLANES, triton.cdiv(height, 2), triton.cdiv(width, 2)))
    for_each_pixel(
        stack_kernel, planes.shape, mosaic.contiguous(), table_for(mosaic, extents), planes, block, height, width
    )
    return planes


@triton.jit
def _source(place: tl.tensor, length: tl.tensor, block: int) -> tl.tensor:
    return tl.where(place < length, place, tl.where(length > 2 * block, length - 2 * block, length - 1))


@kernel
def stack_kernel(
    mosaics: tl.tensor,
    extents: tl.tensor,
    planes: tl.tensor,
    block: int,
    mosaic_height: int,
    mosaic_width: int,
    channels: int,
    height: int,
    width: int,
    LANES: tl.constexpr,
) -> None:
    plane, pixel, y, x, valid = locate(height, width, LANES)
    picture = plane // channels
    rows, columns, _ = extent(extents, picture)
    row, column = _source(2 * y + plane % 4 // 2, rows, block), _source(2 * x + plane % 2, columns, block)
    source = mosaics + (picture * mosaic_height + row) * mosaic_width + column
    tl.store(planes + pixel, tl.load(source, within(row, column, rows, columns), 0), valid)
