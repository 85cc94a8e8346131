"""The ring of rows, and a row's way into it and out of it."""

from typing import NamedTuple

import numpy as np

from msdec.jit import inline
from msdec.jit.simd import Lanes, loader, maximum, minimum, store, where
from msdec.reconstruct.mrf.field import OPPONENTS

# The lines of one channel in a row of the ring. Pixel x is at index x + PAD, with zeros on both sides.
X, AHEAD, CORE_FIRST, CORE_LAST, GUIDE, WEIGHTS = range(6)
NEAR, FAR = range(2)  # a step's carried lines: the gradient so far of the row that it evaluated last, and of the next
PAD = 16  # floats in a cache line; aligned lines make the steps a quarter faster
LANES = 16
_HALF, ONE, _UNBOUNDED = np.float32(0.5), np.float32(1), np.float32(1e4)
_THIRD, _HALF_ROOT, _SIXTH = (np.float32(it[0]) for it in OPPONENTS)  # the square roots of ⅓, ½ and ⅙

lanes = loader(LANES)


class RowConstants(NamedTuple):
    """A `Field` for one number of subimages, in float32.

    Attributes:
        filters: Over their Huber widths, shape (C, 16). `transposed` is not divided by those.
        sensitivities: To the responses of `filters`.
        momenta: Those of the step after each.
        rows_reached: How many rows above and below its own each filter reaches, shape (4, 2).
        spread: Δ − 1.
    """

    filters: np.ndarray
    transposed: np.ndarray
    behind: np.ndarray
    strengths: np.ndarray
    sensitivities: np.ndarray
    pooling: np.ndarray
    rates: np.ndarray
    momenta: np.ndarray
    rows_reached: np.ndarray
    knots: tuple[np.float32, ...]
    bends: tuple[np.float32, ...]
    steepest: np.float32
    blend: np.float32
    spread: np.float32
    is_papers: bool


class RowScratch(NamedTuple):
    """Lines that start on a cache line.

    Attributes:
        ring: Shape (rows, C, lines, pitch).
        carried: For each step that is under way, shape (steps, C, 2, pitch).
        contrasts: Of three rows, shape (3, C, 4, pitch).
        spare: For one row, shape (C, 4, pitch).
    """

    ring: np.ndarray
    carried: np.ndarray
    contrasts: np.ndarray
    spare: np.ndarray


@inline
def load_row(
    low: np.ndarray, high: np.ndarray, start: np.ndarray, y: int, constants: RowConstants, row: np.ndarray
) -> None:
    """Bring row `y` into the ring."""
    channels, _, width = start.shape
    for channel in range(channels):
        lows, highs, guesses, lines = low[channel, y], high[channel, y], start[channel, y], row[channel]
        _widen(lows, lines[CORE_FIRST, PAD:])
        _widen(highs, lines[CORE_LAST, PAD:])
        _widen(guesses, lines[GUIDE, PAD:])
        for x in range(PAD, PAD + width, LANES):
            guess = lanes(lines[GUIDE], x)
            first, last = _core(lanes(lines[CORE_FIRST], x), lanes(lines[CORE_LAST], x), constants.spread)
            blended = guess + constants.blend * (minimum(maximum(guess, first), last) - guess)
            store(lines[CORE_FIRST], x, first)
            store(lines[CORE_LAST], x, last)
            store(lines[X], x, blended)
            store(lines[AHEAD], x, blended)
            if constants.is_papers:
                store(lines[GUIDE], x, where(last < _UNBOUNDED, (first + last) * _HALF, guess))
    if channels == 3:
        for line in (X, AHEAD, GUIDE):
            for x in range(PAD, PAD + width, LANES):
                store_three(row, line, x, opponents(load_three(row, line, x)))


@inline
def _widen(source: np.ndarray, line: np.ndarray) -> None:
    for x in range(len(source)):
        line[x] = source[x]


@inline
def _core(low: Lanes, high: Lanes, spread: np.float32) -> tuple[Lanes, Lanes]:
    """As `observation.cores`. A missing pixel's is so wide that its data term never pulls."""
    first, last = low + spread * _HALF, high - spread * _HALF
    first, last = where(low == 0, minimum(first, last), first), where(low == 0, last, maximum(first, last))
    return where(high - low == 255, -_UNBOUNDED, first), where(high - low == 255, _UNBOUNDED, last)


@inline
def store_row(row: np.ndarray, y: int, result: np.ndarray) -> None:
    channels, _, width = result.shape
    if channels == 3:
        for x in range(PAD, PAD + width, LANES):
            store_three(row, X, x, colours(load_three(row, X, x)))
    for channel in range(channels):
        finished, out = row[channel, X, PAD:], result[channel, y]
        for x in range(width):
            out[x] = finished[x]


@inline
def opponents(values: tuple[Lanes, Lanes, Lanes]) -> tuple[Lanes, Lanes, Lanes]:
    red, green, blue = values
    return (red + blue + green) * _THIRD, (red - blue) * _HALF_ROOT, (red + blue - 2 * green) * _SIXTH


@inline
def colours(values: tuple[Lanes, Lanes, Lanes]) -> tuple[Lanes, Lanes, Lanes]:
    grey = values[0] * _THIRD
    purple = grey + values[2] * _SIXTH
    return purple + values[1] * _HALF_ROOT, grey - values[2] * (2 * _SIXTH), purple - values[1] * _HALF_ROOT


@inline
def load_three(row: np.ndarray, line: int, x: int) -> tuple[Lanes, Lanes, Lanes]:
    return lanes(row[0, line], x), lanes(row[1, line], x), lanes(row[2, line], x)


@inline
def store_three(row: np.ndarray, line: int, x: int, values: tuple[Lanes, Lanes, Lanes]) -> None:
    for channel in range(3):
        store(row[channel, line], x, values[channel])
