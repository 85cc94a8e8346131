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

_LANES = 16
_load = loader(_LANES)
_HAS_DETAIL = 5  # the line after the five filters': 0 where the mosaic is flat, and else 1
_NO_CORRECTION = np.empty((0, 0, 0), np.float32)


def demosaic(mosaic: Tensor, layout: Layout, _extents: Tensor | None, correction: Tensor | None) -> Tensor:
    count, _, height, width = mosaic.shape
    padded = np.pad(planes(mosaic), [(0, 0), (REACH, REACH), (REACH, REACH)], "reflect")
    rgb = np.empty((count, 3, height, width), np.uint8)
    rows, filtered = (aligned_zeros(lines, (width // _LANES + 2) * _LANES) for lines in (2 * REACH + 1, 6))
    for index in range(count):
        addition = _NO_CORRECTION if correction is None else planes(correction[index])
        _demosaic(padded[index], _choices(layout), addition, rows, filtered, rgb[index])
    return torch.from_numpy(rgb)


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
    width = rgb.shape[2]
    for front in range(len(padded)):
        for x in range(padded.shape[1]):
            rows[front % len(rows), x] = padded[front, x]
        y = front - 2 * REACH
        if y < 0:
            continue
        _filter(rows, y, filtered, width)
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


@inline
def _filter(rows: np.ndarray, y: int, filtered: np.ndarray, width: int) -> None:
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
