"""Transposing float32 arrays in vector registers, which LLVM does not work out for itself."""

import numpy as np

from msdec.jit import inline
from msdec.jit.simd import Lanes, loader, shuffler, store

_SIDE, _HALF = 8, 4

_load, _join = loader(_HALF), shuffler(range(_SIDE))
_zip_low, _zip_high = shuffler((0, 8, 1, 9, 4, 12, 5, 13)), shuffler((2, 10, 3, 11, 6, 14, 7, 15))  # within each half

Four = tuple[Lanes, Lanes, Lanes, Lanes]


@inline
def transpose(source: np.ndarray, target: np.ndarray, height: int, width: int) -> None:
    """`target[:width, :height] = source[:height, :width].T`, for contiguous arrays."""
    tall, wide = height // _SIDE * _SIDE, width // _HALF * _HALF
    for y in range(0, tall, _SIDE):
        for x in range(0, wide, _HALF):
            rows = _rows(source, y, x), _rows(source, y + 1, x), _rows(source, y + 2, x), _rows(source, y + 3, x)
            columns = _shuffled(_shuffled(rows))
            for index in range(_HALF):
                store(target[x + index], y, columns[index])
    for y in range(height):
        for x in range(wide if y < tall else 0, width):
            target[x, y] = source[y, x]


@inline
def _rows(source: np.ndarray, y: int, x: int) -> Lanes:
    """A vector holds a row of two 4×4 blocks, so that no shuffle crosses its middle."""
    return _join(_load(source[y], x), _load(source[y + _HALF], x))


@inline
def _shuffled(rows: Four) -> Four:
    """Two perfect shuffles transpose a 4×4 block."""
    first, second, third, fourth = rows
    return _zip_low(first, third), _zip_high(first, third), _zip_low(second, fourth), _zip_high(second, fourth)
