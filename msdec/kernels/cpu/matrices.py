"""Products of small matrices in int16, which a processor multiplies twice as fast as float32.

The left matrix has a row for each of `ROWS` patches, at each of some *places* in a patch. It and the product are held
as (chunk of `LANES` channels, patch, place, channel), with one axis. Nothing can overflow: each row is scaled to a
length just under 2¹⁵ and each column of weights to just under 2¹⁶, and no sum exceeds the product of two lengths.
"""

from typing import NamedTuple

import numpy as np

from msdec.jit import inline, unsigned
from msdec.jit.aligned import aligned_copy, aligned_empty, aligned_zeros
from msdec.jit.fixed_point import dot_pairs, packed
from msdec.jit.simd import Lanes, convert, filler, loader, reinterpret, square_root, store, total

LANES = 16
ROWS = 12

_LENGTH, _TINY = np.float32(32_700), np.float32(1e-30)  # of a row, with room for rounding
_PAIRS = LANES // 2
_AT_ONCE = 6  # rows; their sums fill the registers of AVX2
_ROUNDER = np.float32(3 << 22)  # adding this leaves a float's nearest whole number in its low bits
_ROUNDER_BITS = int(_ROUNDER.view(np.int32))

_load, _load_pairs = loader(LANES), loader(2 * LANES)
_words, _floats = filler(np.int32, LANES), filler(np.float32, LANES)


class Rows(NamedTuple):
    """Left matrices, in pairs of int16; and the value of 1 in each row, by patch and place."""

    pairs: np.ndarray
    units: np.ndarray


class Weights(NamedTuple):
    """Matrices in int16, in the order in which `multiply` reads them, and the value of 1 in each of their columns."""

    numbers: np.ndarray
    units: np.ndarray


def weights_of(matrices: np.ndarray) -> Weights:
    """Take matrices of shape (count, inputs, outputs). Both sides are multiples of `LANES`."""
    count, inputs, outputs = matrices.shape
    units = np.maximum(abs(matrices).max(1, initial=_TINY), np.linalg.norm(matrices, axis=1) / 2) / _LENGTH
    numbers = np.rint(matrices / units[:, None]).reshape(count, inputs // LANES, LANES, outputs)
    as_packed = numbers[:, :, packed(np.arange(LANES, dtype=np.int32), np.int16)]
    panels = as_packed.reshape(count, inputs // 2, 2, outputs // LANES, LANES).transpose(0, 3, 1, 4, 2)
    return Weights(aligned_copy(panels.ravel(), np.int16), aligned_copy(units.ravel()))


def new_rows(places: int, channels: int) -> Rows:
    return Rows(aligned_empty(ROWS * places * channels // 2, dtype=np.int32), aligned_zeros(ROWS * places + LANES))


@inline
def take_rows(values: np.ndarray, places: int, chunks: int, rows: Rows, patch: int, scales: np.ndarray) -> None:
    """Make a patch's rows from float32 `values`, by chunk and place. `scales` is scratch, and so are later units."""
    for place in range(places):
        squares = _floats(_TINY)
        for chunk in range(chunks):
            own = _load(values, (chunk * places + place) * LANES)
            squares += own * own
        scales[place] = total(squares)
    for place in range(0, places, LANES):
        unit = square_root(_load(scales, place)) * (1 / _LENGTH)
        store(rows.units, patch * places + place, unit)
        store(scales, place, 1 / unit)
    for chunk in range(chunks):
        for place in range(places):
            rounded = _load(values, (chunk * places + place) * LANES) * scales[place] + _ROUNDER
            narrow = packed(reinterpret(rounded, np.int32) - _ROUNDER_BITS, np.int16)
            store(rows.pairs, ((chunk * ROWS + patch) * places + place) * _PAIRS, reinterpret(narrow, np.int32))


@inline
def multiply(
    rows: Rows, places: int, place: int, weights: Weights, matrix: int, chunks: tuple[int, int], product: np.ndarray
) -> None:
    """Multiply the rows at one place by one of the matrices. `chunks` counts those of its inputs and of its outputs."""
    inputs, outputs = chunks
    for output in range(outputs):
        panel = matrix * outputs + output
        unit = _load(weights.units, panel * LANES)
        for top in range(0, ROWS, _AT_ONCE):
            sums = _sums(rows.pairs, top * places + place, places, weights.numbers, panel * inputs, inputs)
            for row in range(_AT_ONCE):
                index = (top + row) * places + place
                values = convert(sums[row], np.float32) * unit * rows.units[unsigned(index)]
                store(product, (output * ROWS * places + index) * LANES, values)


@inline
def _sums(left: np.ndarray, first: int, places: int, numbers: np.ndarray, start: int, chunks: int) -> tuple[Lanes, ...]:
    a = b = c = d = e = f = _words(0)
    stride = places * _PAIRS
    for chunk in range(chunks):
        for pair in range(_PAIRS):
            factors = _load_pairs(numbers, ((start + chunk) * _PAIRS + pair) * 2 * LANES)
            at = first * _PAIRS + chunk * ROWS * stride + pair
            a += _term(left, at, factors)
            b += _term(left, at + stride, factors)
            c += _term(left, at + 2 * stride, factors)
            d += _term(left, at + 3 * stride, factors)
            e += _term(left, at + 4 * stride, factors)
            f += _term(left, at + 5 * stride, factors)
    return a, b, c, d, e, f


@inline
def _term(left: np.ndarray, at: int, factors: Lanes) -> Lanes:
    return dot_pairs(reinterpret(_words(left[unsigned(at)]), np.int16), factors)
