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

from msdec.entropy.subimages import causal_offsets, tap_at
from msdec.entropy.tables import load_table
from msdec.format.settings import BITS, BLOCKS, Coder, Layout, Overflow, Quantiser

TICKS, HALF = 64, 32
TAPS = 8
WEIGHT_BITS = 10

# A plane has one set of weights for itself and one for each earlier plane. The last column is for HERE.
LINEAR, PULL, DOUBT = range(3)
HERE = TAPS
WEIGHTS_SHAPE = (len(BITS), sum(block**2 for block in BLOCKS), 26, 3, TAPS + 1)

SCALES, LEANS, LEFTS, RANKS = 25, 8, 5, 6
ODDS_SHAPE = (len(BITS), 2, 2, SCALES * LEANS * LEFTS * RANKS)  # M; a later subimage?; a later plane?; context


class RangeModels(NamedTuple):
    """What the coder needs for every subimage.

    Attributes:
        mask: Under `wrap` positions lie on a circle, and this is its length less one. Otherwise it is all ones.
        taps: Shape (N², TAPS, 4): each `Tap`, and then its shift less its subimage's, in ticks.
        weights: Shape (N², sets, 3, 5), in pairs of int16. Plane 0 has its own set; plane 1 has a set for plane 0,
            and then its own; and so on. The fifth pair is for the sample HERE: its offset, and its excess.
        odds: Shape (planes, 2, slots): the initial probabilities in 65536ths, for subimage 0 and for the others.
    """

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
        weights=_in_pairs(np.stack([weights[weights_index(quantiser, layout, subimage)] for subimage in subimages])),
        odds=odds.swapaxes(0, 1).take([int(plane > 0) for plane in range(len(layout.planes))], axis=0),
    )


def _in_pairs(weights: np.ndarray) -> np.ndarray:
    pairs = np.zeros((*weights.shape[:-1], TAPS + 2), np.int16)
    pairs[..., :TAPS] = weights[..., :TAPS]
    pairs[..., LINEAR, HERE] = weights[..., LINEAR, HERE]
    pairs[..., PULL:, HERE + 1] = weights[..., PULL:, HERE]
    return pairs.view(np.int32)
