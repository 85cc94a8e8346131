"""Upsampling chroma and converting to RGB: seven fields at the chroma's size, and then a row of pixels at a time."""

import numpy as np
import torch
from torch import Tensor

from msdec.jit import inline, kernel, prefer_wide_vectors
from msdec.jit.aligned import aligned_empty, aligned_zeros
from msdec.jit.simd import Lanes, dealers, loader, shuffler, store
from msdec.kernels.cpu.planes import planes
from msdec.reconstruct.ycbcr import BLUE_FROM_CB, GREEN_FROM_CB, GREEN_FROM_CR, RED_FROM_CR, RIDGE

# The fields. Sample x is at index x + 1, within a border.
_GUIDE, _BLUE, _RED, _BLUE_SLOPE, _RED_SLOPE, _SHARP_BLUE, _SHARP_RED = range(7)
_LANES = 8
_NINTH = 1 / 9
_load, _load_pairs = loader(_LANES), loader(2 * _LANES)
_interleaved = shuffler(place // 2 + place % 2 * _LANES for place in range(2 * _LANES))
_evens, _odds = dealers(_LANES)


def to_rgb(luma: Tensor, chroma: Tensor, sharpening: float, _extents: Tensor | None) -> Tensor:
    count, _, height, width = luma.shape
    rows, columns = chroma.shape[2:]
    fields, lines = aligned_empty(7, rows + 2, columns + 2 * _LANES), aligned_zeros(4, 2 * (columns + _LANES))
    fields[..., columns:] = 0
    rgb = np.empty((count, 3, height, width), np.uint8)
    for brightness, colour, result in zip(planes(luma), planes(chroma).reshape(count, 2, rows, -1), rgb, strict=True):
        _to_rgb(brightness, colour, np.float32(sharpening), fields, lines, result)
    return torch.from_numpy(rgb)


@kernel
def _to_rgb(
    luma: np.ndarray, chroma: np.ndarray, sharpening: np.float32, fields: np.ndarray, lines: np.ndarray, rgb: np.ndarray
) -> None:
    (height, width), (_, rows, columns) = luma.shape, chroma.shape
    for y in range(rows):
        _halve(luma[2 * y], luma[min(2 * y + 1, height - 1)], lines, fields[_GUIDE, y + 1, 1:])
        _centre(chroma[0, y], fields[_BLUE, y + 1, 1:])
        _centre(chroma[1, y], fields[_RED, y + 1, 1:])
    _repeat_borders(fields[:_BLUE_SLOPE], columns)
    for y in range(rows):
        _regress(fields, y, columns, sharpening)
    _repeat_borders(fields[_BLUE_SLOPE:], columns)
    for y in range(height):
        _centre(luma[y], lines[3])
        _convert(fields, y // 2 + 1, y // 2 + y % 2 * 2, columns, lines)
        for channel in range(3):
            line, result = lines[channel], rgb[channel, y]
            for x in range(width):
                result[x] = np.int32(np.rint(min(max(line[x], np.float32(0)), np.float32(255))))


@inline
def _centre(source: np.ndarray, line: np.ndarray) -> None:
    for x in range(len(source)):
        line[x] = np.float32(source[x]) - np.float32(128)


@inline
def _halve(upper: np.ndarray, lower: np.ndarray, lines: np.ndarray, guide: np.ndarray) -> None:
    width = len(upper)
    _centre(upper, lines[0])
    _centre(lower, lines[1])
    lines[0, width], lines[1, width] = lines[0, width - 1], lines[1, width - 1]
    for x in range(0, width, 2 * _LANES):
        first = _load(lines[0], x) + _load(lines[1], x)
        second = _load(lines[0], x + _LANES) + _load(lines[1], x + _LANES)
        store(guide, x // 2, (_evens(first, second) + _odds(first, second)) * 0.25)


@inline
def _repeat_borders(fields: np.ndarray, columns: int) -> None:
    for index in range(len(fields)):
        field, last = fields[index], fields.shape[1] - 1
        for y in range(1, last):
            field[y, 0], field[y, columns + 1] = field[y, 1], field[y, columns]
        for x in range(columns + 2):
            field[0, x], field[last, x] = field[1, x], field[last - 1, x]


@inline
def _regress(fields: np.ndarray, y: int, columns: int, sharpening: np.float32) -> None:
    prefer_wide_vectors()
    for x in range(0, columns, _LANES):
        guide = blue = red = square = with_blue = with_red = _load(fields[_GUIDE, y], x) * 0
        for row in range(y, y + 3):
            for place in range(x, x + 3):
                own = _load(fields[_GUIDE, row], place)
                own_blue, own_red = _load(fields[_BLUE, row], place), _load(fields[_RED, row], place)
                guide, blue, red = guide + own, blue + own_blue, red + own_red
                square, with_blue, with_red = square + own * own, with_blue + own * own_blue, with_red + own * own_red
        inverse = 1 / (9 * square - guide * guide + 81 * RIDGE)
        blue_slope, red_slope = (9 * with_blue - guide * blue) * inverse, (9 * with_red - guide * red) * inverse
        store(fields[_BLUE_SLOPE, y + 1], x + 1, blue_slope)
        store(fields[_RED_SLOPE, y + 1], x + 1, red_slope)
        detail = _load(fields[_GUIDE, y + 1], x + 1) - guide * _NINTH
        own_blue, own_red = _load(fields[_BLUE, y + 1], x + 1), _load(fields[_RED, y + 1], x + 1)
        unexplained_blue = own_blue - blue * _NINTH - blue_slope * detail
        unexplained_red = own_red - red * _NINTH - red_slope * detail
        store(fields[_SHARP_BLUE, y + 1], x + 1, own_blue + unexplained_blue * sharpening)
        store(fields[_SHARP_RED, y + 1], x + 1, own_red + unexplained_red * sharpening)


@inline
def _convert(fields: np.ndarray, near: int, far: int, columns: int, lines: np.ndarray) -> None:
    """From the centred luma in the last of `lines`, to red, green and blue in the others."""
    prefer_wide_vectors()
    for x in range(0, columns, _LANES):
        brightness = _load_pairs(lines[3], 2 * x)
        detail = brightness - _doubled(fields[_GUIDE], near, far, x)
        blue = _doubled(fields[_SHARP_BLUE], near, far, x) + _doubled(fields[_BLUE_SLOPE], near, far, x) * detail
        red = _doubled(fields[_SHARP_RED], near, far, x) + _doubled(fields[_RED_SLOPE], near, far, x) * detail
        brightness += 128
        store(lines[0], 2 * x, brightness + RED_FROM_CR * red)
        store(lines[1], 2 * x, brightness + GREEN_FROM_CB * blue + GREEN_FROM_CR * red)
        store(lines[2], 2 * x, brightness + BLUE_FROM_CB * blue)


@inline
def _doubled(field: np.ndarray, near: int, far: int, x: int) -> Lanes:
    before = 3 * _load(field[near], x) + _load(field[far], x)
    own = 3 * _load(field[near], x + 1) + _load(field[far], x + 1)
    after = 3 * _load(field[near], x + 2) + _load(field[far], x + 2)
    return _interleaved(3 * own + before, 3 * own + after) * 0.0625
