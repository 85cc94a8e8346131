"""Demosaicing, one lane a pixel."""

from itertools import product

import torch
import triton
import triton.language as tl
from torch import Tensor

from msdec.format.settings import Layout
from msdec.kernels.cuda.launch import extent, for_each_pixel, kernel, locate, table_for, within
from msdec.kernels.cuda.observation import nearest_within
from msdec.reconstruct import demosaic as definition

_OWN = tl.constexpr(definition.OWN)
_CROSS = tl.constexpr(definition.CROSS)
_ROW = tl.constexpr(definition.ROW)
_COLUMN = tl.constexpr(definition.COLUMN)


def demosaic(mosaic: Tensor, layout: Layout, extents: Tensor | None, correction: Tensor | None) -> Tensor:
    rgb = torch.empty((len(mosaic), 3, *mosaic.shape[2:]), dtype=torch.uint8, device=mosaic.device)
    # For each colour, the filters of the cell's four pixels, in three bits each.
    choices = tuple(
        sum(definition.filter_for(layout, colour, y, x) << 3 * (2 * y + x) for y, x in product((0, 1), repeat=2))
        for colour in "RGB"
    )
    corrects = correction is not None
    arrays = (
        mosaic.contiguous(),
        table_for(mosaic, extents),
        rgb if correction is None else correction.contiguous(),
        rgb,
    )
    for_each_pixel(demosaic_kernel, mosaic.shape, *arrays, CHOICES=choices, CORRECTS=corrects)
    return rgb


@triton.jit
def _mirrored(place: tl.tensor, length: tl.tensor) -> tl.tensor:
    period = tl.maximum(2 * length - 2, 1)
    place = tl.abs(place) % period
    return tl.minimum(place, period - place)


@triton.jit
def _at(plane: tl.tensor, row: tl.tensor, column: tl.tensor, mask: tl.tensor) -> tl.tensor:
    return tl.load(plane + row + column, mask, 0).to(tl.float32)


@kernel
def demosaic_kernel(
    mosaics: tl.tensor,
    extents: tl.tensor,
    corrections: tl.tensor,
    results: tl.tensor,
    channels: int,
    height: int,
    width: int,
    LANES: tl.constexpr,
    CHOICES: tl.constexpr,
    CORRECTS: tl.constexpr,
) -> None:
    picture, _, y, x, _ = locate(height, width, LANES)
    rows, columns, _ = extent(extents, picture)
    valid = within(y, x, rows, columns)
    plane = mosaics + picture * height * width
    above, middle, below = _mirrored(y - 1, rows) * width, y * width, _mirrored(y + 1, rows) * width
    before, after = _mirrored(x - 1, columns), _mirrored(x + 1, columns)
    left, own, right = _at(plane, middle, before, valid), _at(plane, middle, x, valid), _at(plane, middle, after, valid)
    up, down = _at(plane, above, x, valid), _at(plane, below, x, valid)
    corners = _at(plane, above, before, valid) + _at(plane, above, after, valid)
    corners += _at(plane, below, before, valid) + _at(plane, below, after, valid)
    far_row = _at(plane, middle, _mirrored(x - 2, columns), valid) + _at(
        plane, middle, _mirrored(x + 2, columns), valid
    )
    far_column = _at(plane, _mirrored(y - 2, rows) * width, x, valid)
    far_column += _at(plane, _mirrored(y + 2, rows) * width, x, valid)
    has_detail = (far_row != 2 * own) | (far_column != 2 * own) | (left != right) | (up != down)
    for channel in tl.static_range(3):
        chosen = (tl.full((LANES,), CHOICES[channel], tl.int32) >> (3 * (2 * (y % 2) + x % 2))) & 7
        value = 6 * own + 2 * corners - 1.5 * (far_row + far_column)
        value = tl.where(chosen == _CROSS, 4 * own + 2 * (left + right + up + down) - far_row - far_column, value)
        value = tl.where(chosen == _ROW, 5 * own + 4 * (left + right) - corners - far_row + far_column / 2, value)
        value = tl.where(chosen == _COLUMN, 5 * own + 4 * (up + down) - corners - far_column + far_row / 2, value)
        value = tl.where(chosen == _OWN, own, value * 0.125)
        pixel = (3 * picture + channel) * height * width + middle + x
        if CORRECTS:
            value += tl.load(corrections + pixel, valid & has_detail & (chosen != _OWN), 0.0)
        tl.store(results + pixel, nearest_within(value, 0.0, 255.0), valid)
