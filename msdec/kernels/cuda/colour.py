"""The guided filter on the colour differences: for each round, one launch fits the windows and one applies them."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from msdec.kernels.cuda.launch import clamp, extent, for_each_pixel, kernel, locate, parts_of, within
from msdec.kernels.cuda.observation import interval
from msdec.reconstruct.colour import DOUBT, RIDGE, ROUNDS
from msdec.reconstruct.observation import Observation


def share_colour(seen: Observation, estimate: Tensor) -> Tensor:
    estimate = estimate.contiguous()
    batch, _, height, width = estimate.shape
    fits = torch.empty((batch, 5, height, width), dtype=torch.float32, device=estimate.device)
    arrays = *parts_of(seen), estimate, fits
    ridge, doubt = (it * seen.quantiser.step**2 for it in (RIDGE, DOUBT))
    for _ in range(ROUNDS):
        for_each_pixel(fit_kernel, (batch, 1, height, width), *arrays, ridge, doubt)
        for_each_pixel(apply_kernel, (batch, 1, height, width), *arrays)
    return estimate


@triton.jit
def _channel(lows: tl.tensor, highs: tl.tensor, estimates: tl.tensor, pixel: tl.tensor, mask: tl.tensor) -> tl.tensor:
    low, high = interval(lows, highs, pixel, mask)
    return clamp(tl.load(estimates + pixel, mask, 0.0), low, high)


@triton.jit
def _split(
    lows: tl.tensor, highs: tl.tensor, estimates: tl.tensor, pixel: tl.tensor, area: int, mask: tl.tensor
) -> tuple:
    """The guide, and red's and green's difference from it. Blue's is minus their sum."""
    red = _channel(lows, highs, estimates, pixel, mask)
    green = _channel(lows, highs, estimates, pixel + area, mask)
    brightness = (red + green + _channel(lows, highs, estimates, pixel + 2 * area, mask)) / 3
    return brightness - 128, red - brightness, green - brightness


@triton.jit
def _neighbour(index: int, y: tl.tensor, x: tl.tensor, rows: tl.tensor, columns: tl.tensor, width: int) -> tl.tensor:
    """The place of one of the 3×3 pixels around (y, x), with the border repeated."""
    return clamp(y + index // 3 - 1, 0, rows - 1) * width + clamp(x + index % 3 - 1, 0, columns - 1)


@kernel
def fit_kernel(
    lows: tl.tensor,
    highs: tl.tensor,
    extents: tl.tensor,
    estimates: tl.tensor,
    fits: tl.tensor,
    ridge: float,
    doubt: float,
    channels: int,
    height: int,
    width: int,
    LANES: tl.constexpr,
) -> None:
    picture, _, y, x, _ = locate(height, width, LANES)
    rows, columns, _ = extent(extents, picture)
    valid = within(y, x, rows, columns)
    area = height * width
    zero = tl.zeros((LANES,), tl.float32)
    guide, red, green, variance, with_red, with_green, spread = zero, zero, zero, zero, zero, zero, zero
    for index in range(9):
        pixel = picture * 3 * area + _neighbour(index, y, x, rows, columns, width)
        its_guide, its_red, its_green = _split(lows, highs, estimates, pixel, area, valid)
        guide += its_guide
        red += its_red
        green += its_green
        variance += its_guide * its_guide
        with_red += its_guide * its_red
        with_green += its_guide * its_green
        spread += its_red * its_red + its_green * its_green + its_red * its_green
    guide, red, green = guide / 9, red / 9, green / 9
    inverse = 1 / (variance / 9 - guide * guide + ridge)
    with_red = with_red / 9 - guide * red
    with_green = with_green / 9 - guide * green
    explained = (with_red * with_red + with_green * with_green + with_red * with_green) * inverse
    unexplained = 2 * (spread / 9 - red * red - green * green - red * green - explained)
    say = doubt * doubt / (doubt * doubt + unexplained * unexplained)
    fit = fits + picture * 5 * area + y * width + x
    tl.store(fit, say, valid)
    tl.store(fit + area, say * with_red * inverse, valid)
    tl.store(fit + 2 * area, say * with_green * inverse, valid)
    tl.store(fit + 3 * area, say * (red - with_red * inverse * guide), valid)
    tl.store(fit + 4 * area, say * (green - with_green * inverse * guide), valid)


@kernel
def apply_kernel(
    lows: tl.tensor,
    highs: tl.tensor,
    extents: tl.tensor,
    estimates: tl.tensor,
    fits: tl.tensor,
    channels: int,
    height: int,
    width: int,
    LANES: tl.constexpr,
) -> None:
    """In place: a lane reads only its own pixel of `estimates`."""
    picture, _, y, x, _ = locate(height, width, LANES)
    rows, columns, _ = extent(extents, picture)
    valid = within(y, x, rows, columns)
    area = height * width
    pixel = picture * 3 * area + y * width + x
    guide, old_red, old_green = _split(lows, highs, estimates, pixel, area, valid)
    red, green = old_red, old_green
    for index in range(9):
        fit = fits + picture * 5 * area + _neighbour(index, y, x, rows, columns, width)
        say = tl.load(fit, valid, 0.0)
        red += (tl.load(fit + area, valid, 0.0) * guide + tl.load(fit + 3 * area, valid, 0.0) - say * old_red) / 9
        green += (
            tl.load(fit + 2 * area, valid, 0.0) * guide + tl.load(fit + 4 * area, valid, 0.0) - say * old_green
        ) / 9
    tl.store(estimates + pixel, guide + 128 + red, valid)
    tl.store(estimates + pixel + area, guide + 128 + green, valid)
    tl.store(estimates + pixel + 2 * area, guide + 128 - red - green, valid)
