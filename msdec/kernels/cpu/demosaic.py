"""Demosaicing, a row at a time: every filter along the whole row, and then each pixel takes the ones that it needs."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from msdec.format.settings import Layout
from msdec.jit import inline, kernel, unsigned
from msdec.jit.aligned import aligned_zeros
from msdec.jit.simd import loader, store, where
from msdec.kernels.cpu.planes import planes
from msdec.reconstruct.demosaic import COLUMN, CORNERS, CROSS, OWN, REACH, ROW, filter_for
from msdec.reconstruct.estimate import Estimate
from msdec.reconstruct.mosaic import interleave_planes, sampled_planes

_LANES = 16
_load = loader(_LANES)
_HAS_DETAIL = 5  # the line after the five filters': 0 where the mosaic is flat, and else 1
_BORDER = (0, 0), (REACH, REACH), (REACH, REACH)
_NO_CORRECTION = np.empty((0, 0, 0), np.float32)


def demosaic(mosaic: Tensor, layout: Layout, _extents: Tensor | None, correction: Tensor | None) -> Tensor:
    count, _, height, width = mosaic.shape
    padded = np.pad(planes(mosaic), _BORDER, "reflect")
    rgb = np.empty((count, 3, height, width), np.uint8)
    for index in range(count):
        addition = _NO_CORRECTION if correction is None else planes(correction[index])
        _demosaic(padded[index], _choices(layout), addition, *_lines(width), rgb[index])
    return torch.from_numpy(rgb)


def remosaic(colours: Tensor, layout: Layout, _extents: Tensor | None) -> Estimate:
    count, _, height, width = colours.shape
    samples = sampled_planes(colours, layout)
    padded = np.pad(planes(interleave_planes(samples, height, width)), _BORDER, "reflect")
    correction = np.empty((count, 3, height, width), np.float32)
    for index in range(count):
        _remosaic(padded[index], _choices(layout), planes(colours[index]), *_lines(width), correction[index])
    correction[..., (0, -1), :] = correction[..., (0, -1)] = 0
    return Estimate(samples, torch.from_numpy(correction))


def _lines(width: int) -> tuple[np.ndarray, np.ndarray]:
    """Scratch for the rows that the filters reach, and for their results."""
    pitch = (width // _LANES + 2) * _LANES
    return aligned_zeros(2 * REACH + 1, pitch), aligned_zeros(_HAS_DETAIL + 1, pitch)


@cache
def _choices(layout: Layout) -> np.ndarray:
    return np.array([[[filter_for(layout, colour, y, x) for x in (0, 1)] for y in (0, 1)] for colour in "RGB"])


@kernel
def _demosaic(
    padded: np.ndarray,
    choices: np.ndarray,
    correction: np.ndarray,
    rows: np.ndarray,
    filtered: np.ndarray,
    rgb: np.ndarray,
) -> None:
    _, height, width = rgb.shape
    for y in range(height):
        _filter(padded, y, rows, filtered, width)
        for channel in range(3):
            for parity in range(2):
                chosen = choices[channel, y % 2, parity]
                corrects = len(correction) > 0 and chosen != OWN
                for cell in range((width + 1 - parity) // 2):
                    x = unsigned(2 * cell + parity)
                    value = filtered[chosen, x]
                    if corrects:
                        value += filtered[_HAS_DETAIL, x] * correction[channel, y, x]
                    rgb[channel, y, x] = np.int32(np.rint(min(max(value, np.float32(0)), np.float32(255))))


@kernel
def _remosaic(
    padded: np.ndarray,
    choices: np.ndarray,
    colours: np.ndarray,
    rows: np.ndarray,
    filtered: np.ndarray,
    correction: np.ndarray,
) -> None:
    _, height, width = colours.shape
    for y in range(height):
        _filter(padded, y, rows, filtered, width)
        for channel in range(3):
            even, odd = filtered[choices[channel, y % 2, 0]], filtered[choices[channel, y % 2, 1]]
            wanted, line = colours[channel, y], correction[channel, y]
            for x in range(width):
                at_even, at_odd = even[x], odd[x]
                line[x] = wanted[x] - (at_odd if x % 2 else at_even)


@inline
def _filter(padded: np.ndarray, y: int, rows: np.ndarray, filtered: np.ndarray, width: int) -> None:
    """Row `y`. The rows before it have been filtered, in order."""
    for front in range(y + 2 * REACH if y else 0, y + 2 * REACH + 1):
        for x in range(padded.shape[1]):
            rows[front % len(rows), x] = padded[front, x]
    top, above, middle = rows[y % 5], rows[(y + 1) % 5], rows[(y + 2) % 5]
    below, bottom = rows[(y + 3) % 5], rows[(y + 4) % 5]
    for x in range(0, width, _LANES):
        left, own, right = _load(middle, x + 1), _load(middle, x + 2), _load(middle, x + 3)
        up, down = _load(above, x + 2), _load(below, x + 2)
        far_row = _load(middle, x) + _load(middle, x + 4)
        far_column = _load(top, x + 2) + _load(bottom, x + 2)
        corners = _load(above, x + 1) + _load(above, x + 3) + _load(below, x + 1) + _load(below, x + 3)
        store(filtered[OWN], x, own)
        store(filtered[CROSS], x, (4 * own + 2 * (left + right + up + down) - far_row - far_column) * 0.125)
        store(filtered[ROW], x, (5 * own + 4 * (left + right) - corners - far_row + far_column * 0.5) * 0.125)
        store(filtered[COLUMN], x, (5 * own + 4 * (up + down) - corners - far_column + far_row * 0.5) * 0.125)
        store(filtered[CORNERS], x, (6 * own + 2 * corners - 1.5 * (far_row + far_column)) * 0.125)
        is_flat = (far_row == 2 * own) & (far_column == 2 * own) & (left == right) & (up == down)
        store(filtered[_HAS_DETAIL], x, where(is_flat, 0, own * 0 + 1))
