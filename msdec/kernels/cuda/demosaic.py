"""Demosaicing, one lane a pixel."""

from functools import cache
from itertools import product

import torch
import triton
import triton.language as tl
from torch import Tensor

from msdec.format.settings import Layout
from msdec.kernels.cuda.launch import extent, for_each_pixel, kernel, locate, table_for, within
from msdec.kernels.cuda.observation import nearest_within
from msdec.reconstruct import demosaic as definition
from msdec.reconstruct.estimate import Estimate
from msdec.reconstruct.mosaic import PLANES

_OWN = tl.constexpr(definition.OWN)
_CROSS = tl.constexpr(definition.CROSS)
_ROW = tl.constexpr(definition.ROW)
_COLUMN = tl.constexpr(definition.COLUMN)


def demosaic(mosaic: Tensor, layout: Layout, extents: Tensor | None, correction: Tensor | None) -> Tensor:
    rgb = torch.empty((len(mosaic), 3, *mosaic.shape[2:]), dtype=torch.uint8, device=mosaic.device)
    arrays = (
        mosaic.contiguous(),
        table_for(mosaic, extents),
        rgb if correction is None else correction.contiguous(),
        rgb,
    )
    for_each_pixel(demosaic_kernel, mosaic.shape, *arrays, CHOICES=_choices(layout), CORRECTS=correction is not None)
    return rgb


def remosaic(colours: Tensor, layout: Layout, extents: Tensor | None) -> Estimate:
    batch, _, height, width = colours.shape
    colours = colours.contiguous()
    planes, correction = colours.new_empty((batch, PLANES, height // 2, width // 2)), torch.empty_like(colours)
    arguments = colours, table_for(colours, extents), planes, correction, sites_of(layout)
    for_each_pixel(remosaic_kernel, (batch, 1, height, width), *arguments, CHOICES=_choices(layout))
    return Estimate(planes, correction)


@cache
def sites_of(layout: Layout) -> int:
    """The colour that each pixel of a mosaic's 2×2 cell samples, in two bits each."""
    return sum("RGB".index(colour) << 2 * place for place, colour in enumerate(layout))


@cache
def _choices(layout: Layout) -> tuple[int, ...]:
    """For each colour, the filters of the cell's four pixels, in three bits each."""
    return tuple(
        sum(definition.filter_for(layout, colour, y, x) << 3 * (2 * y + x) for y, x in product((0, 1), repeat=2))
        for colour in "RGB"
    )


@triton.jit
def _mirrored(place: tl.tensor, length: tl.tensor) -> tl.tensor:
    period = tl.maximum(2 * length - 2, 1)
    place = tl.abs(place) % period
    return tl.minimum(place, period - place)


@triton.jit
def _at(source: tl.tuple, y: tl.tensor, x: tl.tensor) -> tl.tensor:
    """A sample. Its plane is the first, unless `sites` picks it from the three of an RGB picture."""
    planes, sites, area, width, mask = source
    colour = (sites >> 2 * (2 * (y & 1) + (x & 1))) & 3
    return tl.load(planes + colour * area + y * width + x, mask, 0).to(tl.float32)


@triton.jit
def _interpolated(
    source: tl.tuple, y: tl.tensor, x: tl.tensor, rows: tl.tensor, columns: tl.tensor, CHOICES: tl.constexpr
) -> tuple:
    """The pixel's sample, its three colours, and for each whether a correction applies."""
    above, below = _mirrored(y - 1, rows), _mirrored(y + 1, rows)
    before, after = _mirrored(x - 1, columns), _mirrored(x + 1, columns)
    left, own, right = _at(source, y, before), _at(source, y, x), _at(source, y, after)
    up, down = _at(source, above, x), _at(source, below, x)
    corners = _at(source, above, before) + _at(source, above, after)
    corners += _at(source, below, before) + _at(source, below, after)
    far_row = _at(source, y, _mirrored(x - 2, columns)) + _at(source, y, _mirrored(x + 2, columns))
    far_column = _at(source, _mirrored(y - 2, rows), x) + _at(source, _mirrored(y + 2, rows), x)
    has_detail = (far_row != 2 * own) | (far_column != 2 * own) | (left != right) | (up != down)
    colours: tl.tuple = ()
    corrected: tl.tuple = ()
    for channel in tl.static_range(3):
        chosen = (tl.full(y.shape, CHOICES[channel], tl.int32) >> (3 * (2 * (y % 2) + x % 2))) & 7
        value = 6 * own + 2 * corners - 1.5 * (far_row + far_column)
        value = tl.where(chosen == _CROSS, 4 * own + 2 * (left + right + up + down) - far_row - far_column, value)
        value = tl.where(chosen == _ROW, 5 * own + 4 * (left + right) - corners - far_row + far_column / 2, value)
        value = tl.where(chosen == _COLUMN, 5 * own + 4 * (up + down) - corners - far_column + far_row / 2, value)
        colours += (tl.where(chosen == _OWN, own, value * 0.125),)
        corrected += (has_detail & (chosen != _OWN),)
    return own, colours, corrected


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
    valid, area = within(y, x, rows, columns), height * width
    _, colours, corrected = _interpolated(
        (mosaics + picture * area, 0, area, width, valid), y, x, rows, columns, CHOICES
    )
    for channel in tl.static_range(3):
        value, pixel = colours[channel], (3 * picture + channel) * area + y * width + x
        if CORRECTS:
            value += tl.load(corrections + pixel, valid & corrected[channel], 0.0)
        tl.store(results + pixel, nearest_within(value, 0.0, 255.0), valid)


@kernel
def remosaic_kernel(
    pictures: tl.tensor,
    extents: tl.tensor,
    planes: tl.tensor,
    corrections: tl.tensor,
    sites: int,
    channels: int,
    height: int,
    width: int,
    LANES: tl.constexpr,
    CHOICES: tl.constexpr,
) -> None:
    picture, _, y, x, _ = locate(height, width, LANES)
    rows, columns, _ = extent(extents, picture)
    valid, area = within(y, x, rows, columns), height * width
    source = pictures + 3 * picture * area, sites, area, width, valid
    own, colours, _ = _interpolated(source, y, x, rows, columns, CHOICES)
    plane = 4 * picture + 2 * (y % 2) + x % 2
    tl.store(planes + (plane * (height // 2) + y // 2) * (width // 2) + x // 2, own, valid)
    for channel in tl.static_range(3):
        pixel = (3 * picture + channel) * area + y * width + x
        correction = tl.load(pictures + pixel, valid, 0.0) - colours[channel]
        tl.store(corrections + pixel, tl.where(within(y - 1, x - 1, rows - 2, columns - 2), correction, 0.0), valid)
