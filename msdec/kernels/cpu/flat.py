"""Evening out flat regions and projecting, a row at a time."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from msdec.jit import clear, inline, kernel
from msdec.jit.simd import loader, maximum, store
from msdec.kernels.cpu.observation import nearest_within, project
from msdec.kernels.cpu.planes import planes, shaped_as
from msdec.reconstruct.flat import TIE_BREAK, margins, slack
from msdec.reconstruct.observation import Observation

_LANES = 32
_load = loader(_LANES)


class _Lines(NamedTuple):
    """Scratch for one row.

    Attributes:
        down: The greatest low and 255 − high in the window's rows, between zeros; shape (2, W + padding).
        across: The same over the whole window.
        sums: The estimate, summed down the N rows, and then across N columns too; shape (2, W).
    """

    down: np.ndarray
    across: np.ndarray
    sums: np.ndarray


def finish(seen: Observation, estimate: Tensor) -> Tensor:
    block = seen.quantiser.block
    height, width = estimate.shape[-2:]
    if min(height, width) < block:
        return project(seen, estimate)
    low, high = planes(seen.low), planes(seen.high)
    result = np.empty_like(low)
    down, across = np.zeros((2, 2, width + 2 * _LANES), np.uint8)
    lines = _Lines(down, across, np.empty((2, width), np.float32))
    _finish(low, high, planes(estimate), block, margins(block)[0], slack(seen.quantiser), lines, result)
    return shaped_as(result, estimate)


@kernel
def _finish(
    lows: np.ndarray,
    highs: np.ndarray,
    estimates: np.ndarray,
    block: int,
    before: int,
    slack: int,
    lines: _Lines,
    results: np.ndarray,
) -> None:
    count, height, width = lows.shape
    scale, limit = np.float32(1 / (block * block)), np.int32(255 + slack)
    for plane in range(count):
        for y in range(height):
            first, end = max(y - before, 0), min(y - before + block + 2, height)
            _bound(lows[plane, first:end], highs[plane, first:end], block + 2, before, lines)
            window_sums(estimates[plane], y, block, lines.sums)
            low, high, estimate, result = lows[plane, y], highs[plane, y], estimates[plane, y], results[plane, y]
            greatest_low, room_above, sums = lines.across[0], lines.across[1], lines.sums[1]
            for x in range(width):
                mean, own = sums[x] * scale + np.float32(TIE_BREAK), estimate[x]
                is_flat = np.int32(np.int32(greatest_low[x]) + np.int32(room_above[x])) <= limit
                result[x] = nearest_within(mean if is_flat else own, low[x], high[x])


@inline
def _bound(lows: np.ndarray, highs: np.ndarray, side: int, before: int, lines: _Lines) -> None:
    rows, width = lows.shape
    clear(lines.down)
    greatest_low, room_above = lines.down[0, before:], lines.down[1, before:]
    for y in range(rows):
        for x in range(width):
            greatest_low[x] = max(greatest_low[x], lows[y, x])
        for x in range(width):
            room_above[x] = max(room_above[x], np.uint8(~highs[y, x]))
    for bound in range(2):
        for x in range(0, width, _LANES):
            greatest = _load(lines.down[bound], x)
            for offset in range(1, side):
                greatest = maximum(greatest, _load(lines.down[bound], x + offset))
            store(lines.across[bound], x, greatest)


@inline
def window_sums(image: np.ndarray, y: int, side: int, sums: np.ndarray) -> None:
    """Row `y` of `windows.around` with addition, into `sums[1]`."""
    height, width = image.shape
    before = (side - 1) // 2
    top = min(max(y - before, 0), height - side)
    down, total = sums[0], sums[1]
    _add_lines(image[top], image[top + 1], down, width)
    for row in range(top + 2, top + side):
        _add_line(image[row], down, width)
    inner = width - side + 1
    _add_lines(down, down[1:], total[before:], inner)
    for offset in range(2, side):
        _add_line(down[offset:], total[before:], inner)
    for x in range(before):
        total[x] = total[before]
    for x in range(before + inner, len(total)):
        total[x] = total[before + inner - 1]


@inline
def _add_lines(first: np.ndarray, second: np.ndarray, total: np.ndarray, count: int) -> None:
    for x in range(count):
        total[x] = first[x] + second[x]


@inline
def _add_line(line: np.ndarray, total: np.ndarray, count: int) -> None:
    for x in range(count):
        total[x] += line[x]
