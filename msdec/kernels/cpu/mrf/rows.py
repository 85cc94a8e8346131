"""The ring of rows, and a row's way into it and out of it."""

import numpy as np

from msdec.jit import inline
from msdec.jit.fixed_point import scaled
from msdec.jit.simd import Lanes, clipped, maximum, minimum, store, where
from msdec.kernels.cpu.bounds import Bounds, row_start
from msdec.kernels.cpu.lines import LANES, MID_GREY, PAD, TICKS, in_ticks, lanes
from msdec.kernels.cpu.mrf.constants import BLEND, INSET, UNBOUNDED, Numbers
from msdec.reconstruct.mrf.field import OPPONENTS
from msdec.reconstruct.mrf.prior import FILTERS

# The lines of one channel in a row of the ring.
X, AHEAD, CORE_FIRST, CORE_LAST, GUIDE, WEIGHTS = range(6)
LINES = WEIGHTS + FILTERS

_HALF = np.float32(0.5)
_THIRD, _HALF_ROOT, _SIXTH = (np.float32(it[0]) for it in OPPONENTS)  # the square roots of ⅓, ½ and ⅙

Three = tuple[Lanes, Lanes, Lanes]


@inline
def times(values: Lanes, whole: float, fraction: float) -> Lanes:
    """Multiply by a long factor."""
    return values * whole + scaled(values, fraction)


@inline
def load_channel(bounds: Bounds, channel: int, y: int, start: np.ndarray, numbers: Numbers, lines: np.ndarray) -> None:
    """Bring a channel of row `y` into the ring. `start` is a line of its heuristic picture."""
    place, others = row_start(bounds, channel, y) - PAD, numbers.others
    whole, fraction, inset, unbounded = others[BLEND], others[BLEND + 1], others[INSET], others[UNBOUNDED]
    for x in range(PAD, PAD + bounds.width, LANES):
        low, high = in_ticks(lanes(bounds.lows, place + x), lines), in_ticks(lanes(bounds.highs, place + x), lines)
        guess, is_missing = in_ticks(lanes(start, x), lines), high - low == 255 * TICKS
        first, last = _core(low + inset, high - inset, low == -MID_GREY)
        guide = where(is_missing, guess, scaled(first + last, _HALF)) if numbers.is_papers else guess
        first, last = where(is_missing, -unbounded, first), where(is_missing, unbounded, last)
        blended = guess + times(clipped(guess, first, last) - guess, whole, fraction)
        store(lines[CORE_FIRST], x, first)
        store(lines[CORE_LAST], x, last)
        store(lines[GUIDE], x, guide)
        store(lines[X], x, blended)
        store(lines[AHEAD], x, blended)
    zeros, end = lanes(lines[X], 0), PAD + bounds.width  # what the last vector holds beyond the row has no data term
    store(lines[CORE_FIRST], end, zeros - unbounded)
    store(lines[CORE_LAST], end, zeros + unbounded)


@inline
def _core(first: Lanes, last: Lanes, is_black: Lanes) -> tuple[Lanes, Lanes]:
    """As `observation.cores`: an interval that black or white has cut short is as wide as any other."""
    return where(is_black, minimum(first, last), first), where(is_black, last, maximum(first, last))


@inline
def to_opponents(row: np.ndarray, width: int) -> None:
    for x in range(PAD, PAD + width, LANES):
        start = opponents(load_three(row, X, x))
        store_three(row, X, x, start)
        store_three(row, AHEAD, x, start)
        store_three(row, GUIDE, x, opponents(load_three(row, GUIDE, x)))


@inline
def take_result(row: np.ndarray, width: int, estimates: np.ndarray, line: int) -> None:
    """Put a finished row's colours in that line of each channel's `estimates`."""
    for x in range(PAD, PAD + width, LANES):
        if len(row) == 3:
            store_three(estimates, line, x, colours(load_three(row, X, x)))
        else:
            store(estimates[0, line], x, lanes(row[0, X], x))


@inline
def opponents(values: Three) -> Three:
    red, green, blue = values
    purple = red + blue
    return scaled(purple + green, _THIRD), scaled(red - blue, _HALF_ROOT), scaled(purple - green - green, _SIXTH)


@inline
def colours(values: Three) -> Three:
    grey, tint, warmth = scaled(values[0], _THIRD), scaled(values[2], _SIXTH), scaled(values[1], _HALF_ROOT)
    return grey + tint + warmth, grey - tint - tint, grey + tint - warmth


@inline
def load_three(row: np.ndarray, line: int, x: int) -> Three:
    return lanes(row[0, line], x), lanes(row[1, line], x), lanes(row[2, line], x)


@inline
def store_three(row: np.ndarray, line: int, x: int, values: Three) -> None:
    store(row[0, line], x, values[0])
    store(row[1, line], x, values[1])
    store(row[2, line], x, values[2])
