"""The `range` coder's model: for each sample, where it is expected and how surely.

Positions are in ticks, 64 to a level. Offsets are from the centre of the *anchor*, the nearest known sample.

1. A linear filter over the taps' offsets, in this plane and the earlier ones, gives a first guess.
2. Each tap's *excess*, the distance from the guess to that tap's interval, corrects the guess, and its magnitude adds
   to the expected error, the *spread*. In a smooth region every excess is zero.
3. An earlier plane adds how wrong it was at the same place, and how unlike this plane it is nearby.

No tap is the left neighbour in the same subimage, so a whole row vectorises. That neighbour only selects among
probabilities, in the coder, which measured both smaller and faster than filtering it.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from msdec.entropy.subimages import ABSENT, LEFT, RIGHT, TOP, causal_offsets, tap_at
from msdec.entropy.tables import load_table
from msdec.format.settings import BITS, BLOCKS, Coder, Layout, Overflow, Quantiser
from msdec.jit import inline, narrow, prefer_wide_vectors, subroutine

TICKS, HALF = 64, 32
TAPS = 8
WEIGHT_BITS = 10

# A plane has one set of weights for itself and one for each earlier plane. The last column is for HERE.
LINEAR, PULL, DOUBT = range(3)
HERE = TAPS
WEIGHTS_SHAPE = (len(BITS), sum(block**2 for block in BLOCKS), 26, 3, TAPS + 1)

SCALES, LEANS, LEFTS, RANKS = 25, 8, 5, 6
ODDS_SHAPE = (len(BITS), 2, 2, SCALES * LEANS * LEFTS * RANKS)  # M; a later subimage?; a later plane?; context

# Each plane's lines of scratch, after the offsets of its taps and of the sample HERE.
ANCHOR, GUESS, CORRECTION, SPREAD, EXPECTED, NEAREST, SIDE, BASE, CONTEXT, MISS, LINES = range(HERE + 1, HERE + 12)


class RangeModel(NamedTuple):
    """What the coder needs for one subimage.

    Attributes:
        mask: Under `wrap` positions lie on a circle, and this is its length less one. Otherwise it is all ones.
        taps: For each tap, its `Tap` and then its shift less this subimage's, in ticks.
        weights: For plane 0 its own set; for plane 1 a set for plane 0, then its own; and so on.
        odds: Each plane's initial probabilities, in 65536ths.
    """

    subimage: int
    top: int
    mask: int
    taps: np.ndarray
    weights: np.ndarray
    odds: np.ndarray


class RangeModels(NamedTuple):
    """The `RangeModel` of every subimage. `taps` and `weights` are stacked; all but the first share `odds[1]`."""

    top: int
    mask: int
    taps: np.ndarray
    weights: np.ndarray
    odds: np.ndarray


def weights_index(quantiser: Quantiser, layout: Layout, subimage: int) -> tuple[int, int, slice]:
    """Where a subimage's weights are in the table. A mosaic shares them with the one that swaps red and blue."""
    first = 0 if not layout.is_bayer else 16 if layout.startswith("G") else 6
    row = sum(block**2 for block in BLOCKS if block < quantiser.block) + subimage
    return BITS.index(quantiser.bits), row, slice(first, first + 10)


@inline
def _weights_for(plane: int, source: int) -> int:
    return plane * (plane + 1) // 2 + source


def range_taps(quantiser: Quantiser, subimage: int) -> np.ndarray:
    """The nearest known samples. Where there are too few, the anchor stands in for the rest."""
    offsets = causal_offsets(quantiser, subimage)
    taps = [tap_at(quantiser, subimage, *offset) for offset in (offsets + offsets[:1] * TAPS)[:TAPS]]
    shifts = [quantiser.shift(tap.subimage) - quantiser.shift(subimage) for tap in taps]
    return np.array(
        [(*tap, shift * TICKS // quantiser.step) for tap, shift in zip(taps, shifts, strict=True)], np.int32
    )


@cache
def range_models(quantiser: Quantiser, layout: Layout, table: int) -> RangeModels:
    weights, odds = np.split(load_table(Coder.RANGE, table), [np.prod(WEIGHTS_SHAPE)])
    weights, subimages = weights.reshape(WEIGHTS_SHAPE), range(quantiser.subimages)
    odds = odds.reshape(ODDS_SHAPE)[BITS.index(quantiser.bits)].astype(np.uint16) * 16
    return RangeModels(
        top=quantiser.top,
        mask=(TICKS << quantiser.bits) - 1 if quantiser.overflow is Overflow.WRAP else -1,
        taps=np.stack([range_taps(quantiser, subimage) for subimage in subimages]),
        weights=np.stack([weights[weights_index(quantiser, layout, subimage)] for subimage in subimages]),
        odds=odds.take([int(plane > 0) for plane in range(len(layout.planes))], axis=1),
    )


@inline
def model_of(models: RangeModels, subimage: int) -> RangeModel:
    odds = models.odds[min(subimage, 1)]
    return RangeModel(subimage, models.top, models.mask, models.taps[subimage], models.weights[subimage], odds)


@inline
def _shortest(offset: int, mask: int) -> int:
    """`offset`, or under `wrap` the shorter way round the circle."""
    half = narrow((mask + 1) >> 1)
    return narrow(narrow(narrow(offset + half) & narrow(mask)) - half)


@inline
def _excess(offset: int) -> int:
    """How far a guess is outside the interval whose centre lies at `offset` from it."""
    return narrow(offset - max(narrow(-HALF), min(narrow(offset), narrow(HALF))))


@inline
def _eight(weights: np.ndarray) -> tuple[int, ...]:
    """A weight for each tap, in registers."""
    return weights[0], weights[1], weights[2], weights[3], weights[4], weights[5], weights[6], weights[7]


@subroutine
def predict_row(model: RangeModel, store: np.ndarray, plane: int, row: int, scratch: np.ndarray) -> None:
    """Fill a plane's lines up to CONTEXT, for the store's whole width."""
    lines, columns = scratch[plane], store.shape[-1] - LEFT - RIGHT
    own = model.weights[_weights_for(plane, plane)]
    for tap in range(TAPS):
        levels = store[plane, model.taps[tap, 0], TOP + row + model.taps[tap, 1], LEFT + model.taps[tap, 2] :]
        if tap == 0:
            _start(model, levels, own[DOUBT, HERE], lines, columns)
        else:
            _offsets(levels, model.taps[tap, 3], model.mask, lines[ANCHOR], lines[tap], columns)
    for source in range(plane + 1):
        weights = model.weights[_weights_for(plane, source)]
        _filter(weights[LINEAR], scratch[source], lines[GUESS], columns)
        if source < plane:
            _consult(weights, scratch[source], lines, columns)
    _correct(own, lines, columns)
    _classify(model, lines, columns)


@inline
def remember_row(model: RangeModel, levels: np.ndarray, lines: np.ndarray, columns: int) -> None:
    """After a row is coded, fill the HERE and MISS lines for the later planes."""
    _offsets(levels, narrow(0), model.mask, lines[ANCHOR], lines[HERE], columns)
    misses = lines[MISS]
    _offsets(levels, narrow(0), model.mask, lines[EXPECTED], misses, columns)
    for x in range(columns):
        misses[x] = _excess(misses[x])


@inline
def _start(model: RangeModel, levels: np.ndarray, least_spread: int, lines: np.ndarray, columns: int) -> None:
    prefer_wide_vectors()
    middle, shift = narrow((model.top + 1) // 2), model.taps[0, 3]
    for x in range(columns):
        lines[ANCHOR, x] = (middle if levels[x] == ABSENT else narrow(levels[x])) * TICKS - shift
    for x in range(columns):
        lines[GUESS, x] = lines[CORRECTION, x] = 1 << (WEIGHT_BITS - 1)  # so that the shifts round to nearest
        lines[SPREAD, x] = least_spread


@subroutine
def _offsets(levels: np.ndarray, shift: int, mask: int, origin: np.ndarray, offsets: np.ndarray, columns: int) -> None:
    prefer_wide_vectors()
    for x in range(columns):
        offset = narrow(narrow(levels[x]) * TICKS - shift - origin[x])
        offset = offset if mask < 0 else _shortest(offset, mask)
        offsets[x] = narrow(0) if levels[x] == ABSENT else offset


@inline
def _filter(weights: np.ndarray, source: np.ndarray, guess: np.ndarray, columns: int) -> None:
    prefer_wide_vectors()
    linear, here = _eight(weights), weights[HERE]
    for x in range(columns):
        total = narrow(guess[x] + here * source[HERE, x])
        for tap in range(1, TAPS):
            total = narrow(total + linear[tap] * source[tap, x])
        guess[x] = total


@inline
def _consult(weights: np.ndarray, source: np.ndarray, lines: np.ndarray, columns: int) -> None:
    prefer_wide_vectors()
    pull, doubt = weights[PULL, HERE], weights[DOUBT, HERE]
    for x in range(columns):
        lines[CORRECTION, x] += pull * source[MISS, x]
        lines[SPREAD, x] += doubt * abs(source[MISS, x])
    spread = lines[SPREAD]
    for tap in range(1, TAPS):
        ours, theirs, doubt = lines[tap], source[tap], weights[DOUBT, tap]
        for x in range(columns):
            spread[x] += doubt * abs(narrow(ours[x] - theirs[x]))


@inline
def _correct(weights: np.ndarray, lines: np.ndarray, columns: int) -> None:
    """The anchor's own line of offsets stays the zeros that the scratch starts with."""
    prefer_wide_vectors()
    pulls, doubts = _eight(weights[PULL]), _eight(weights[DOUBT])
    for x in range(columns):
        guess, correction, spread = narrow(lines[GUESS, x] >> WEIGHT_BITS), lines[CORRECTION, x], lines[SPREAD, x]
        for tap in range(TAPS):
            outside = _excess(narrow(lines[tap, x] - guess))
            correction, spread = (
                narrow(correction + pulls[tap] * outside),
                narrow(spread + doubts[tap] * abs(outside)),
            )
        lines[EXPECTED, x], lines[SPREAD, x] = lines[ANCHOR, x] + guess + (correction >> WEIGHT_BITS), spread


@inline
def _classify(model: RangeModel, lines: np.ndarray, columns: int) -> None:
    """The context is the spread in half octaves, and how far the expected position leans from its interval's centre."""
    prefer_wide_vectors()
    least, most = (narrow(0), narrow(model.top * TICKS)) if model.mask < 0 else (narrow(-1 << 30), narrow(1 << 30))
    expected, spreads, bases = lines[EXPECTED], lines[SPREAD], lines[BASE]
    for x in range(columns):
        position = max(least, min(expected[x], most))
        lean = narrow(((position + HALF) & (TICKS - 1)) - HALF)
        spread = np.float32(min(narrow((spreads[x] >> (WEIGHT_BITS - 3)) + 1), narrow(4096)))
        scale = (np.float32(spread * spread).view(np.int32) >> 23) - 127  # ⌊log₂⌋; exact, as the square is ≤ 2²⁴
        expected[x], bases[x] = position, (scale * LEANS + (max(lean, narrow(~lean)) >> 2)) * (LEFTS * RANKS)
    nearest, sides, mask = lines[NEAREST], lines[SIDE], narrow(model.mask >> 6)
    for x in range(columns):
        position = narrow(expected[x] + HALF)
        nearest[x], sides[x] = (position >> 6) & mask, ((position >> 4) & 2) - 1
    contexts = lines[CONTEXT]
    contexts[0] = bases[0] + left_context(0, 0, 0, mask)
    for x in range(columns - 1):
        contexts[x + 1] = bases[x + 1] + left_context(nearest[x], nearest[x + 1], sides[x + 1], mask)


@inline
def left_context(left: int, nearest: int, side: int, mask: int) -> int:
    """What the left neighbour's level adds to the context.

    The CONTEXT line assumes that this neighbour was at its own nearest level, as five in six are. The coder amends it
    after a miss, which leaves almost nothing to do for a hit.
    """
    steps = narrow(_shortest(left - nearest, mask) * side)
    return narrow((max(narrow(-2), min(steps, narrow(2))) + 2) * RANKS)
