"""Keeping a refiner's flat regions flat, in place."""

import numpy as np

from msdec.jit import inline, kernel
from msdec.kernels.cpu.planes import planes
from msdec.reconstruct.observation import Observation

_OWN, _NEAR, _FAR, _SPARE = range(4)  # each cell's bounds; over the cells around it; over all that the network sees


def settle(estimates: np.ndarray, seen: Observation, sight: int) -> None:
    """`estimates` has the shape (B·C, H, W)."""
    block = seen.quantiser.block
    height, width = estimates.shape[1:]
    if min(height, width) < block:
        return
    bounds = np.empty((4, 2, -(-height // block), -(-width // block)), np.uint8)
    line = np.empty(bounds.shape[-1] * block, np.uint8)
    means = np.empty((height, 2, width), np.float32)
    for low, high, estimate in zip(planes(seen.low), planes(seen.high), estimates, strict=True):
        _bound_cells(low, high, block, sight, line, bounds)
        _settle(bounds, block, seen.quantiser.step // block**2, means, estimate)


@kernel
def _bound_cells(
    low: np.ndarray, high: np.ndarray, block: int, sight: int, line: np.ndarray, bounds: np.ndarray
) -> None:
    """The greatest low, and the greatest 255 − high."""
    for side in range(2):
        source, flip = (high, np.uint8(255)) if side else (low, np.uint8(0))
        own = bounds[_OWN, side]
        own.fill(0)
        for row in range(len(own)):
            line.fill(0)
            for y in range(row * block, min((row + 1) * block, len(source))):
                for x in range(source.shape[1]):
                    line[x] = max(line[x], np.uint8(source[y, x] ^ flip))
            for x in range(block):
                for column in range(own.shape[1]):
                    own[row, column] = max(own[row, column], line[np.uint64(column * block + x)])
        _widen(own, 1, bounds[_SPARE, side], bounds[_NEAR, side])
        _widen(own, sight, bounds[_SPARE, side], bounds[_FAR, side])


@inline
def _widen(cells: np.ndarray, radius: int, down: np.ndarray, result: np.ndarray) -> None:
    rows, columns = cells.shape
    down.fill(0)
    result.fill(0)
    for row in range(rows):
        for other in range(max(row - radius, 0), min(row + radius + 1, rows)):
            _raise_to(cells[other], down[row], columns)
        for offset in range(-radius, radius + 1):
            _raise_to(down[row, max(offset, 0) :], result[row, max(-offset, 0) :], columns - abs(offset))


@inline
def _raise_to(source: np.ndarray, target: np.ndarray, count: int) -> None:
    for x in range(count):
        target[x] = max(target[x], source[x])


@kernel
def _settle(bounds: np.ndarray, block: int, narrow: int, sums: np.ndarray, estimate: np.ndarray) -> None:
    height, width = estimate.shape
    for y in range(height):
        _window_sums(estimate, y, block, sums[y])
    for row in range(bounds.shape[2]):
        for column in range(bounds.shape[3]):
            if np.int64(bounds[_NEAR, 0, row, column]) + np.int64(bounds[_NEAR, 1, row, column]) > 255:
                continue
            low, high = np.int64(bounds[_FAR, 0, row, column]), 255 - np.int64(bounds[_FAR, 1, row, column])
            value = np.float32(255 if high == 255 else 0 if low == 0 else (low + high) / 2)
            for y in range(row * block, min((row + 1) * block, height)):
                for x in range(column * block, min((column + 1) * block, width)):
                    estimate[y, x] = value if 0 <= high - low <= narrow else sums[y, 1, x] / np.float32(block**2)


@inline
def _window_sums(image: np.ndarray, y: int, side: int, sums: np.ndarray) -> None:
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
