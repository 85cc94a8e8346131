"""The guided filter on the colour differences: one launch for each round, which walks down strips."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from msdec.kernels.cuda.launch import clamp, extent, kernel, parts_of
from msdec.kernels.cuda.observation import interval
from msdec.kernels.cuda.strips import ROWS, for_each_strip, locate_strip, means_of_nine, summed_across, zero_rows
from msdec.reconstruct.colour import Sharing
from msdec.reconstruct.observation import Observation


def share_colour(seen: Observation, estimate: Tensor, sharing: Sharing) -> Tensor:
    batch, _, height, width = estimate.shape
    estimate = estimate.contiguous()
    spare = torch.empty_like(estimate)
    constants = *sharing.thresholds(seen.quantiser.step), float(sharing.gain)
    for _ in range(sharing.rounds):
        for_each_strip(colour_kernel, (batch, 1, height, width), 2, *parts_of(seen), estimate, spare, *constants)
        estimate, spare = spare, estimate
    return estimate


@triton.jit
def _split(
    lows: tl.tensor, highs: tl.tensor, estimates: tl.tensor, pixel: tl.tensor, area: int, mask: tl.tensor
) -> tuple:
    """The guide, and red's and green's difference from it. Blue's is minus their sum."""
    colours: tl.tuple = ()
    for channel in tl.static_range(3):
        low, high = interval(lows, highs, pixel + channel * area, mask)
        colours += (clamp(tl.load(estimates + pixel + channel * area, mask, 0.0), low, high),)
    brightness = (colours[0] + colours[1] + colours[2]) / 3
    return brightness - 128, colours[0] - brightness, colours[1] - brightness


@triton.jit
def _fitted(means: tl.tuple, ridge: float, doubt: float, gain: float) -> tuple:
    """A window's weight; and times that, the slopes and then the offsets of red and green along the guide."""
    guide, red, green, square, with_red, with_green, spread = means
    inverse = 1 / (square - guide * guide + ridge)
    with_red, with_green = with_red - guide * red, with_green - guide * green
    explained = (with_red * with_red + with_green * with_green + with_red * with_green) * inverse
    unexplained = 2 * (spread - red * red - green * green - red * green - explained)
    weight = gain * doubt * doubt / (doubt * doubt + unexplained * unexplained)
    red_slope, green_slope = weight * with_red * inverse, weight * with_green * inverse
    return weight, red_slope, green_slope, weight * red - red_slope * guide, weight * green - green_slope * guide


@kernel
def colour_kernel(
    lows: tl.tensor,
    highs: tl.tensor,
    extents: tl.tensor,
    estimates: tl.tensor,
    results: tl.tensor,
    ridge: float,
    doubt: float,
    gain: float,
    channels: int,
    height: int,
    width: int,
    HALO: tl.constexpr,
) -> None:
    """Reading row y completes the windows around row y − 1, and so the result of row y − 2."""
    picture, top, x, completes = locate_strip(height, width, HALO)
    rows, columns, _ = extent(extents, picture)
    area, is_there = height * width, (x >= 0) & (x < columns)
    column = picture * 3 * area + x
    parts_above, parts_before = zero_rows(3), zero_rows(3)
    moments_above, moments_before = zero_rows(7), zero_rows(7)
    fits_above, fits_before = zero_rows(5), zero_rows(5)
    for y in range(top - 2, tl.minimum(top + ROWS, rows) + 2):
        guide, red, green = _split(lows, highs, estimates, column + clamp(y, 0, rows - 1) * width, area, is_there)
        moments = guide, red, green, guide * guide, guide * red, guide * green, red * red + green * green + red * green
        moments = summed_across(moments, x, columns)
        fits = _fitted(means_of_nine(moments_before, moments_above, moments, y - 1, rows), ridge, doubt, gain)
        fits = summed_across(fits, x, columns)
        weight, red_slope, green_slope, red_offset, green_offset = means_of_nine(
            fits_before, fits_above, fits, y - 2, rows
        )
        its_guide, its_red, its_green = parts_before
        its_red += red_slope * its_guide + red_offset - weight * its_red
        its_green += green_slope * its_guide + green_offset - weight * its_green
        pixel, is_due = results + column + (y - 2) * width, completes & (y - 2 >= top)
        tl.store(pixel, its_guide + 128 + its_red, is_due)
        tl.store(pixel + area, its_guide + 128 + its_green, is_due)
        tl.store(pixel + 2 * area, its_guide + 128 - its_red - its_green, is_due)
        parts_before, moments_before, fits_before = parts_above, moments_above, fits_above
        parts_above, moments_above, fits_above = (guide, red, green), moments, fits
