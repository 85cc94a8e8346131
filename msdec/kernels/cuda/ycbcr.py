"""Upsampling chroma and converting to RGB, in one launch that walks down strips of the chroma."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from msdec.kernels.cuda.launch import clamp, extent, kernel, table_for
from msdec.kernels.cuda.observation import nearest_within
from msdec.kernels.cuda.strips import (
    ROWS,
    beside,
    for_each_strip,
    locate_strip,
    means_of_nine,
    summed_across,
    zero_rows,
)
from msdec.reconstruct import ycbcr as definition

_RIDGE, _RED_FROM_CR, _BLUE_FROM_CB = map(
    tl.constexpr, (definition.RIDGE, definition.RED_FROM_CR, definition.BLUE_FROM_CB)
)
_GREEN_FROM_CB, _GREEN_FROM_CR = tl.constexpr(definition.GREEN_FROM_CB), tl.constexpr(definition.GREEN_FROM_CR)


def to_rgb(luma: Tensor, chroma: Tensor, sharpening: float, extents: Tensor | None) -> Tensor:
    batch, _, height, width = luma.shape
    rgb = torch.empty((batch, 3, height, width), dtype=torch.uint8, device=luma.device)
    arguments = luma.contiguous(), chroma.contiguous(), table_for(luma, extents), rgb, sharpening, height, width
    for_each_strip(rgb_kernel, (batch, 1, *chroma.shape[2:]), definition.REACH, *arguments)
    return rgb


@triton.jit
def _centred(place: tl.tensor, mask: tl.tensor) -> tl.tensor:
    return tl.load(place, mask, 128).to(tl.float32) - 128


@triton.jit
def _regressed(samples: tl.tuple, means: tl.tuple, sharpening: tl.tensor) -> tuple:
    """The fields: the halved luma, the sharpened Cb and Cr, and their slopes."""
    guide, blue, red = samples
    mean_guide, mean_blue, mean_red, square, with_blue, with_red = means
    inverse = 1 / (square - mean_guide * mean_guide + _RIDGE)
    blue_slope = (with_blue - mean_guide * mean_blue) * inverse
    red_slope = (with_red - mean_guide * mean_red) * inverse
    blue += sharpening * (blue - mean_blue - blue_slope * (guide - mean_guide))
    red += sharpening * (red - mean_red - red_slope * (guide - mean_guide))
    return guide, blue, red, blue_slope, red_slope


@triton.jit
def _between(near: tl.tuple, far: tl.tuple, has_far: tl.tensor) -> tuple:
    """Each field a quarter of the way to the next row of samples, if there is one."""
    fields: tl.tuple = ()
    for index in tl.static_range(len(near)):
        fields += (near[index] + tl.where(has_far, far[index] - near[index], 0.0) * 0.25,)
    return fields


@triton.jit
def _write_row(
    fields: tl.tuple, picture: tl.tuple, y: tl.tensor, x: tl.tensor, columns: tl.tensor, is_due: tl.tensor
) -> None:
    """The two pixels of row `y` that belong to each lane's column of chroma. `columns` are the luma's."""
    lumas, results, area, width = picture
    for side in tl.static_range(2):
        offset = clamp(x + 2 * side - 1, 0, (columns - 1) // 2) - x
        mixed: tl.tuple = ()
        for index in tl.static_range(len(fields)):
            mixed += (0.75 * fields[index] + 0.25 * beside(fields[index], offset),)
        place, is_there = y * width + 2 * x + side, is_due & (2 * x + side < columns)
        brightness = _centred(lumas + place, is_there)
        detail, brightness = brightness - mixed[0], brightness + 128
        blue, red = mixed[1] + mixed[3] * detail, mixed[2] + mixed[4] * detail
        differences = _RED_FROM_CR * red, _GREEN_FROM_CB * blue + _GREEN_FROM_CR * red, _BLUE_FROM_CB * blue
        for channel in tl.static_range(3):
            value = nearest_within(brightness + differences[channel], 0.0, 255.0)
            tl.store(results + channel * area + place, value, is_there)


@kernel
def rgb_kernel(
    lumas: tl.tensor,
    chromas: tl.tensor,
    extents: tl.tensor,
    results: tl.tensor,
    sharpening: float,
    luma_height: int,
    luma_width: int,
    channels: int,
    height: int,
    width: int,
    HALO: tl.constexpr,
) -> None:
    """Reading row y of the chroma completes the fields of row y − 1, and the pixels between that and row y − 2."""
    picture, top, x, completes = locate_strip(height, width, HALO)
    luma_rows, luma_columns, _ = extent(extents, picture)
    rows, columns, area = (luma_rows + 1) // 2, (luma_columns + 1) // 2, luma_height * luma_width
    is_there, second = (x >= 0) & (x < columns), tl.minimum(2 * x + 1, luma_columns - 1)
    lumas, chromas = lumas + picture * area, chromas + picture * 2 * height * width + x
    target = lumas, results + picture * 3 * area, area, luma_width
    bottom = tl.minimum(top + ROWS, rows)
    samples_above, fields_above, moments_above, moments_before = zero_rows(3), zero_rows(5), zero_rows(6), zero_rows(6)
    for y in range(top - 2, bottom + 2):
        row = clamp(y, 0, rows - 1)
        upper, lower = lumas + 2 * row * luma_width, lumas + tl.minimum(2 * row + 1, luma_rows - 1) * luma_width
        guide = _centred(upper + 2 * x, is_there) + _centred(upper + second, is_there)
        guide = (guide + _centred(lower + 2 * x, is_there) + _centred(lower + second, is_there)) * 0.25
        blue, red = _centred(chromas + row * width, is_there), _centred(chromas + (height + row) * width, is_there)
        moments = summed_across((guide, blue, red, guide * guide, guide * blue, guide * red), x, columns)
        fields = _regressed(
            samples_above, means_of_nine(moments_before, moments_above, moments, y - 1, rows), sharpening
        )
        is_due = completes & (y - 2 >= top) & (2 * y - 3 < luma_rows)
        _write_row(_between(fields_above, fields, y - 1 < rows), target, 2 * y - 3, x, luma_columns, is_due)
        is_due = completes & (y - 1 >= top) & (y - 1 < bottom)
        _write_row(_between(fields, fields_above, y - 1 > 0), target, 2 * y - 2, x, luma_columns, is_due)
        samples_above, fields_above, moments_before, moments_above = (guide, blue, red), fields, moments_above, moments
