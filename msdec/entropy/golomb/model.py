"""The `golomb` coder's predictors and error mapping (Section III-B)."""

from functools import cache
from typing import NamedTuple

import numpy as np

from msdec.entropy.subimages import ABSENT, LEFT, TOP, Tap, causal_offsets, tap_at
from msdec.entropy.tables import load_table
from msdec.format.settings import BITS, Coder, Overflow, Quantiser
from msdec.jit import inline, wide

CONTEXTS = 313
INTER_TAPS = 4


class GolombModel(NamedTuple):
    """What the coder needs for one subimage.

    Attributes:
        offsets: The learned dictionary D (Eq. 12).
        taps: For each inter-predictor tap, its `Tap` and then its shift less this subimage's; none in subimage 0.
    """

    subimage: int
    bits: int
    top: int
    wraps: bool
    offsets: np.ndarray
    taps: np.ndarray


@cache
def inter_taps(quantiser: Quantiser, subimage: int) -> list[Tap]:
    """The nearest sample of each of the nearest earlier subimages."""
    nearest: dict[int, Tap] = {}
    for offset in causal_offsets(quantiser, subimage):
        if (tap := tap_at(quantiser, subimage, *offset)).subimage < subimage:
            nearest.setdefault(tap.subimage, tap)
    return list(nearest.values())[:INTER_TAPS]


@cache
def golomb_model(quantiser: Quantiser, subimage: int, table: int) -> GolombModel:
    offsets = load_table(Coder.GOLOMB, table).reshape(len(BITS), CONTEXTS)[BITS.index(quantiser.bits)]
    taps = [
        (*tap, quantiser.shift(tap.subimage) - quantiser.shift(subimage)) for tap in inter_taps(quantiser, subimage)
    ]
    wraps = quantiser.overflow is Overflow.WRAP
    return GolombModel(subimage, quantiser.bits, quantiser.top, wraps, offsets, np.array(taps, np.int64).reshape(-1, 4))


@inline
def template(samples: np.ndarray, row: int, column: int) -> tuple[int, int, int, int, int]:
    """A (above), B (left), C (above left), D (above right) and E (two to the left), of Fig. 6.

    One that is outside the picture copies a neighbour, so that an edge of the picture does not look like one in it.
    """
    y, x = TOP + row, LEFT + column
    a, b, c = wide(samples[y - 1, x]), wide(samples[y, x - 1]), wide(samples[y - 1, x - 1])
    d, e = wide(samples[y - 1, x + 1]), wide(samples[y, x - 2])
    if column == 0:
        b = c = a if row else wide(0)
    if row == 0:
        a = c = b
    return a, b, c, a if d == ABSENT else d, b if column < 2 else e


@inline
def texture(a: int, b: int, c: int, d: int, e: int) -> int:
    """The quantised texture vector (Eq. 10) as one number from −312 to 312. Its magnitude is the context."""
    return 125 * _clip(a - c) + 25 * _clip(c - b) + 5 * _clip(d - a) + _clip(b - e)


@inline
def _clip(difference: int) -> int:
    return max(-2, min(difference, 2))


@inline
def predict_intra(model: GolombModel, left: int, context: int) -> int:
    """Eq. 13. Opposite textures share an entry, with opposite signs."""
    offset = model.offsets[abs(context)]
    return max(0, min(left - offset if context < 0 else left + offset, model.top))


@inline
def predict_inter(model: GolombModel, plane: np.ndarray, row: int, column: int) -> int:
    """Eq. 17: the level at the middle of the intersection of the taps' intervals, skipping any that misses it."""
    step = 256 >> model.bits
    first = low = high = 0
    for index in range(len(model.taps)):
        level = plane[model.taps[index, 0], TOP + row + model.taps[index, 1], LEFT + column + model.taps[index, 2]]
        start = wide(level) * step - model.taps[index, 3]
        if index == 0:
            first, low, high = start, start, start + step - 1
        elif level != ABSENT:
            if model.wraps:
                start = first + ((start - first + 128) & 255) - 128
            if low - step < start <= high:
                low, high = max(low, start), min(high, start + step - 1)
    middle = (low + high) >> (9 - model.bits)
    return middle & model.top if model.wraps else max(0, min(middle, model.top))


@inline
def rank_of(level: int, predicted: int, top: int) -> int:
    """Eq. 15 and 16 for any number of levels: rank by distance from the prediction, the roomier side first."""
    error, room = level - predicted, predicted
    if 2 * predicted > top:
        error, room = -error, top - predicted
    return error + min(error - 1, room) if error > 0 else -2 * error


@inline
def level_of(rank: int, predicted: int, top: int) -> int:
    """The inverse of `rank_of`."""
    room = min(predicted, top - predicted)
    error = rank - room if rank > 2 * room else (rank + 1) // 2 if rank & 1 else -(rank // 2)
    return predicted - error if 2 * predicted > top else predicted + error
