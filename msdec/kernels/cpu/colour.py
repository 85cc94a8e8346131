"""The guided filter on the colour differences, in one pass down the picture for each round.

Only three rows of each quantity are ever held. The three differences sum to zero, so blue's follows from the others.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from msdec.jit import inline, kernel, prefer_wide_vectors
from msdec.jit.aligned import aligned_zeros
from msdec.jit.simd import Lanes, loader, store
from msdec.kernels.cpu.planes import planes, shaped_as
from msdec.reconstruct.colour import DOUBT, RIDGE, ROUNDS
from msdec.reconstruct.observation import Observation

_LANES = 16
_load = loader(_LANES)
_THIRD, _NINTH, _MID_GREY = np.float32(1 / 3), np.float32(1 / 9), np.float32(128)


class _Rings(NamedTuple):
    """Each is (rows, quantities, padded width). Pixel x is at x + _LANES, and the border pixel is repeated.

    Attributes:
        pixels: Four rows of the guide, and red's and green's difference from it.
        moments: Three rows of those, the guide times each of them, and the squared difference; summed across.
        lines: One row of each window's say, and its say times red's and green's slope and offset.
        fits: Three rows of those, summed across.
    """

    pixels: np.ndarray
    moments: np.ndarray
    lines: np.ndarray
    fits: np.ndarray


def share_colour(seen: Observation, estimate: Tensor) -> Tensor:
    low, high, result = (planes(it).reshape(estimate.shape) for it in (seen.low, seen.high, estimate))
    length = (estimate.shape[-1] // _LANES + 3) * _LANES
    rings = _Rings._make(aligned_zeros(*shape, length) for shape in ((4, 3), (3, 7), (1, 5), (3, 5)))
    ridge, doubt = (np.float32(it * seen.quantiser.step**2) for it in (RIDGE, DOUBT))
    _share(low, high, result, ridge, doubt, rings)
    return shaped_as(result, estimate)


@kernel
def _share(
    lows: np.ndarray, highs: np.ndarray, images: np.ndarray, ridge: np.float32, doubt: np.float32, rings: _Rings
) -> None:
    prefer_wide_vectors()
    count, _, height, width = images.shape
    for index in range(count * ROUNDS):
        low, high, image = lows[index // ROUNDS], highs[index // ROUNDS], images[index // ROUNDS]
        for front in range(height + 2):
            if front < height:
                _take_row(low, high, image, front, rings.pixels[front % 4])
                _sum_moments(rings.pixels[front % 4], rings.moments[front % 3], width)
            if 1 <= front <= height:
                _fit(rings.moments, _rows_around(front - 1, height), ridge, doubt, rings.lines[0], width)
                _sum_across(rings.lines[0], rings.fits[(front - 1) % 3], width)
            if front >= 2:
                _apply(rings.fits, _rows_around(front - 2, height), rings.pixels[(front - 2) % 4], width)
                _put_row(rings.pixels[(front - 2) % 4], image, front - 2)


@inline
def _rows_around(y: int, height: int) -> tuple[int, int, int]:
    """Where rows y − 1, y and y + 1 are in a ring of three."""
    return max(y - 1, 0) % 3, y % 3, min(y + 1, height - 1) % 3


@inline
def _repeat_border(lines: np.ndarray, width: int) -> None:
    for index in range(len(lines)):
        lines[index, _LANES - 1] = lines[index, _LANES]
        lines[index, _LANES + width] = lines[index, _LANES + width - 1]


@inline
def _take_row(low: np.ndarray, high: np.ndarray, image: np.ndarray, y: int, pixels: np.ndarray) -> None:
    width = image.shape[2]
    for channel in range(3):
        source, least, most, target = image[channel, y], low[channel, y], high[channel, y], pixels[channel, _LANES:]
        for x in range(width):
            target[x] = min(max(source[x], np.float32(least[x])), np.float32(most[x]))
    for x in range(_LANES, _LANES + width, _LANES):
        red, green = _load(pixels[0], x), _load(pixels[1], x)
        brightness = (red + green + _load(pixels[2], x)) * _THIRD
        store(pixels[0], x, brightness - _MID_GREY)
        store(pixels[1], x, red - brightness)
        store(pixels[2], x, green - brightness)
    _repeat_border(pixels, width)


@inline
def _three(line: np.ndarray, x: int) -> tuple[Lanes, Lanes, Lanes]:
    return _load(line, x - 1), _load(line, x), _load(line, x + 1)


@inline
def _total(values: tuple) -> Lanes:
    return values[0] + values[1] + values[2]


@inline
def _dot(first: tuple, second: tuple) -> Lanes:
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


@inline
def _sum_moments(pixels: np.ndarray, moments: np.ndarray, width: int) -> None:
    for x in range(_LANES, _LANES + width, _LANES):
        guide, red, green = _three(pixels[0], x), _three(pixels[1], x), _three(pixels[2], x)
        store(moments[0], x, _total(guide))
        store(moments[1], x, _total(red))
        store(moments[2], x, _total(green))
        store(moments[3], x, _dot(guide, guide))
        store(moments[4], x, _dot(guide, red))
        store(moments[5], x, _dot(guide, green))
        store(moments[6], x, (_dot(red, red) + _dot(green, green) + _dot(red, green)) * 2)


@inline
def _mean(ring: np.ndarray, rows: tuple[int, int, int], quantity: int, x: int) -> Lanes:
    above, middle, below = ring[rows[0], quantity], ring[rows[1], quantity], ring[rows[2], quantity]
    return (_load(above, x) + _load(middle, x) + _load(below, x)) * _NINTH


@inline
def _fit(
    moments: np.ndarray, rows: tuple[int, int, int], ridge: np.float32, doubt: np.float32, lines: np.ndarray, width: int
) -> None:
    for x in range(_LANES, _LANES + width, _LANES):
        guide, red, green = _mean(moments, rows, 0, x), _mean(moments, rows, 1, x), _mean(moments, rows, 2, x)
        inverse = 1 / (_mean(moments, rows, 3, x) - guide * guide + ridge)
        with_red = _mean(moments, rows, 4, x) - guide * red
        with_green = _mean(moments, rows, 5, x) - guide * green
        explained = (with_red * with_red + with_green * with_green + with_red * with_green) * inverse
        unexplained = _mean(moments, rows, 6, x) - (red * red + green * green + red * green + explained) * 2
        say = doubt * doubt / (doubt * doubt + unexplained * unexplained)
        store(lines[0], x, say)
        store(lines[1], x, say * with_red * inverse)
        store(lines[2], x, say * with_green * inverse)
        store(lines[3], x, say * (red - with_red * inverse * guide))
        store(lines[4], x, say * (green - with_green * inverse * guide))
    _repeat_border(lines, width)


@inline
def _sum_across(lines: np.ndarray, sums: np.ndarray, width: int) -> None:
    for index in range(len(lines)):
        for x in range(_LANES, _LANES + width, _LANES):
            store(sums[index], x, _total(_three(lines[index], x)))


@inline
def _apply(fits: np.ndarray, rows: tuple[int, int, int], pixels: np.ndarray, width: int) -> None:
    """Turn a row of `pixels` into the filtered red, green and blue."""
    for x in range(_LANES, _LANES + width, _LANES):
        guide = _load(pixels[0], x)
        kept = 1 - _mean(fits, rows, 0, x)
        red = kept * _load(pixels[1], x) + _mean(fits, rows, 1, x) * guide + _mean(fits, rows, 3, x)
        green = kept * _load(pixels[2], x) + _mean(fits, rows, 2, x) * guide + _mean(fits, rows, 4, x)
        store(pixels[0], x, guide + _MID_GREY + red)
        store(pixels[1], x, guide + _MID_GREY + green)
        store(pixels[2], x, guide + _MID_GREY - red - green)


@inline
def _put_row(pixels: np.ndarray, image: np.ndarray, y: int) -> None:
    for channel in range(3):
        source, target = pixels[channel, _LANES:], image[channel, y]
        for x in range(len(target)):
            target[x] = source[x]
