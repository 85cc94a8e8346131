"""The guided filter on the colour differences, in one pass down the picture.

A window's sums are taken down the columns first, a short stretch at a time, so that they stay in the nearest cache.
The three differences sum to zero, so blue's follows from the others.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from msdec.jit import copy, inline, kernel, prefer_wide_vectors, simd
from msdec.jit.aligned import aligned_zeros
from msdec.jit.simd import Lanes, store
from msdec.kernels.cpu.lines import pitch_for
from msdec.kernels.cpu.planes import planes, shaped_as
from msdec.reconstruct.colour import Sharing
from msdec.reconstruct.observation import Observation

_LANES = simd.REGISTER_BYTES // 4
_STRETCH = 256  # pixels
_SUMS = _STRETCH + 2 * _LANES  # from one quantity's sums to the next's
_MOMENTS, _FITS = 7, 5  # how many quantities
_THIRD, _NINTH, _MID_GREY = np.float32(1 / 3), np.float32(1 / 9), np.float32(128)

_load = simd.loader(_LANES)

Three = tuple[Lanes, Lanes, Lanes]


class _Constants(NamedTuple):
    """Those of `Sharing`, for sums over a window in place of means."""

    ridge: np.float32
    doubt: np.float32
    gain: np.float32


class _Lines(NamedTuple):
    """Pixel x is the (x + _LANES)th of a row, and the border pixel is repeated.

    Attributes:
        pixels: A ring of four rows of the guide, and red's and green's difference from it.
        fits: A ring of three rows of each window's weight, and its weight times red's and green's slope and offset.
            The five alternate, a vector of each at a time, so that one address serves them all.
        sums: Quantities along one stretch, each summed over three rows.
        bounds: One row's lows and highs.
    """

    pixels: np.ndarray
    fits: np.ndarray
    sums: np.ndarray
    bounds: np.ndarray


def share_colour(seen: Observation, estimate: Tensor, sharing: Sharing) -> Tensor:
    low, high, result = (planes(it).reshape(estimate.shape) for it in (seen.low, seen.high, estimate))
    pitch = pitch_for(estimate.shape[-1])
    pixels, fits, sums = aligned_zeros(4, 3, pitch), aligned_zeros(3, _FITS * pitch), aligned_zeros(_MOMENTS * _SUMS)
    lines = _Lines(pixels, fits, sums, np.zeros((2, 3, pitch), np.uint8))
    ridge, doubt = sharing.thresholds(seen.quantiser.step)
    constants = _Constants(np.float32(9 * ridge), np.float32(9 * doubt), np.float32(sharing.gain / 9))
    for _ in range(sharing.rounds):
        _share(low, high, result, constants, lines)
    return shaped_as(result, estimate)


@kernel
def _share(lows: np.ndarray, highs: np.ndarray, images: np.ndarray, constants: _Constants, lines: _Lines) -> None:
    prefer_wide_vectors()
    count, _, height, width = images.shape
    pixels, fits = lines.pixels, lines.fits
    for index in range(count):
        for y in range(height + 2):
            if y < height:
                _take_row(lows[index], highs[index], images[index], y, lines.bounds, pixels[y % 4])
            if 1 <= y <= height:
                _fit_row(_around(pixels, y - 1, height), constants, lines.sums, fits[(y - 1) % 3], width)
            if y >= 2:
                _filter_row(_around(fits, y - 2, height), lines.sums, pixels[(y - 2) % 4], width)
                for channel in range(3):
                    copy(pixels[(y - 2) % 4, channel], _LANES, images[index, channel, y - 2], 0, width)


@inline
def _around(ring: np.ndarray, y: int, height: int) -> tuple:
    """Return rows y − 1, y and y + 1."""
    return ring[max(y - 1, 0) % len(ring)], ring[y % len(ring)], ring[min(y + 1, height - 1) % len(ring)]


@inline
def _take_row(
    low: np.ndarray, high: np.ndarray, image: np.ndarray, y: int, bounds: np.ndarray, pixels: np.ndarray
) -> None:
    width = image.shape[2]
    for channel in range(3):
        copy(image[channel, y], 0, pixels[channel], _LANES, width)
        copy(low[channel, y], 0, bounds[0, channel], _LANES, width)
        copy(high[channel, y], 0, bounds[1, channel], _LANES, width)
    for x in range(_LANES, _LANES + width, _LANES):
        red, green = _within(bounds, pixels, 0, x), _within(bounds, pixels, 1, x)
        brightness = (red + green + _within(bounds, pixels, 2, x)) * _THIRD
        store(pixels[0], x, brightness - _MID_GREY)
        store(pixels[1], x, red - brightness)
        store(pixels[2], x, green - brightness)
    for line in range(3):
        pixels[line, _LANES - 1], pixels[line, _LANES + width] = pixels[line, _LANES], pixels[line, _LANES + width - 1]


@inline
def _within(bounds: np.ndarray, pixels: np.ndarray, channel: int, x: int) -> Lanes:
    low, high = _load(bounds[0, channel], x), _load(bounds[1, channel], x)
    return simd.clipped(_load(pixels[channel], x), simd.convert(low, np.float32), simd.convert(high, np.float32))


@inline
def _down(rows: tuple, quantity: int, x: int) -> Three:
    return _load(rows[0][quantity], x), _load(rows[1][quantity], x), _load(rows[2][quantity], x)


@inline
def _total(values: Three) -> Lanes:
    return values[0] + values[1] + values[2]


@inline
def _dot(first: Three, second: Three) -> Lanes:
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


@inline
def _window(sums: np.ndarray, quantity: int, x: int) -> Lanes:
    place = quantity * _SUMS + x
    return _load(sums, place - 1) + _load(sums, place) + _load(sums, place + 1)


@inline
def _fit_row(rows: tuple, constants: _Constants, sums: np.ndarray, fits: np.ndarray, width: int) -> None:
    for start in range(0, width, _STRETCH):
        length = min(_STRETCH, width - start)
        for x in range(0, length + 2 * _LANES, _LANES):
            guide, red, green = _down(rows, 0, start + x), _down(rows, 1, start + x), _down(rows, 2, start + x)
            store(sums, x, _total(guide))
            store(sums, _SUMS + x, _total(red))
            store(sums, 2 * _SUMS + x, _total(green))
            store(sums, 3 * _SUMS + x, _dot(guide, guide))
            store(sums, 4 * _SUMS + x, _dot(guide, red))
            store(sums, 5 * _SUMS + x, _dot(guide, green))
            store(sums, 6 * _SUMS + x, _dot(red, red) + _dot(green, green) + _dot(red, green))
        for x in range(_LANES, length + _LANES, _LANES):
            fit = _fit(sums, x, constants)
            for quantity in range(_FITS):
                store(fits, _FITS * (start + x) + quantity * _LANES, fit[quantity])
    for quantity in range(_FITS):
        fits[_place(quantity, -1)] = fits[_place(quantity, 0)]
        fits[_place(quantity, width)] = fits[_place(quantity, width - 1)]


@inline
def _place(quantity: int, x: int) -> int:
    """Find a pixel in a row of fits."""
    return ((x + _LANES) // _LANES * _FITS + quantity) * _LANES + x % _LANES


@inline
def _fit(sums: np.ndarray, x: int, constants: _Constants) -> tuple:
    """Fit each window's lines. Returns the five quantities of `_Lines.fits`."""
    total_guide, total_red, total_green = _window(sums, 0, x), _window(sums, 1, x), _window(sums, 2, x)
    guide, red, green = total_guide * _NINTH, total_red * _NINTH, total_green * _NINTH
    inverse = 1 / (_window(sums, 3, x) - guide * total_guide + constants.ridge)
    with_red, with_green = _window(sums, 4, x) - guide * total_red, _window(sums, 5, x) - guide * total_green
    red_slope, green_slope = with_red * inverse, with_green * inverse
    spread = _window(sums, 6, x) - red * (total_red + total_green) - green * total_green
    unexplained = spread - red_slope * (with_red + with_green) - green_slope * with_green  # half that of all three
    allowed = constants.doubt * constants.doubt * np.float32(0.25)
    weight = allowed * constants.gain / (allowed + unexplained * unexplained)
    red_offset, green_offset = red - red_slope * guide, green - green_slope * guide
    return weight, weight * red_slope, weight * green_slope, weight * red_offset, weight * green_offset


@inline
def _filter_row(fits: tuple, sums: np.ndarray, pixels: np.ndarray, width: int) -> None:
    """Turn a row of `pixels` into the filtered red, green and blue."""
    for start in range(0, width, _STRETCH):
        length = min(_STRETCH, width - start)
        for x in range(0, length + 2 * _LANES, _LANES):
            for quantity in range(_FITS):
                place = _FITS * (start + x) + quantity * _LANES
                store(sums, quantity * _SUMS + x, _load(fits[0], place) + _load(fits[1], place) + _load(fits[2], place))
        for x in range(_LANES, length + _LANES, _LANES):
            guide, kept = _load(pixels[0], start + x), 1 - _window(sums, 0, x)
            red = kept * _load(pixels[1], start + x) + _window(sums, 1, x) * guide + _window(sums, 3, x)
            green = kept * _load(pixels[2], start + x) + _window(sums, 2, x) * guide + _window(sums, 4, x)
            store(pixels[0], start + x, guide + _MID_GREY + red)
            store(pixels[1], start + x, guide + _MID_GREY + green)
            store(pixels[2], start + x, guide + _MID_GREY - red - green)
