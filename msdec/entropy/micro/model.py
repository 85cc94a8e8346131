"""The `micro` coder's static model, as its table file holds it. The C library and the core are made from this too.

Positions are in *ticks* of two grey values, so the difference of two positions fits in a signed byte for every M.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from msdec.entropy.tables import load_table
from msdec.format.settings import Coder

BITS = range(2, 5)
SUBIMAGES = 9
EARLY = 3  # subimages in a cell's first row. They are coded a row ahead, so that the others can look down at them
TAPS = 5
MOST_HEAT = 7  # that one sample adds to the activity nearby, whatever its rank. So every activity fits in a byte
ACTIVITIES = 256
TILTS = 8
CONTEXTS = 128  # sixteen grades of activity for each tilt
CLASSES = 48

# The coder's range is kept as a tiny floating-point number: an exponent, and 12 bits of fraction.
FRACTION_BITS = 12
ONE_BIT = 1 << FRACTION_BITS  # the cost of a symbol that halves the range
WHOLE_RANGE = 19 * ONE_BIT - 1  # just under 2³¹
LEAST_RANGE = 3 * ONE_BIT  # 2¹⁵. Below it a word goes out. No cost is as large, so the exponent never goes negative
WORD_COST = 16 * ONE_BIT


class MicroModel(NamedTuple):
    """The model for one M.

    Attributes:
        rank_shift: A rank is 1 << rank_shift ticks wide, which is half a level.
        biases: Shape (9,), in ticks.
        taps: Shape (9, TAPS, 3). Each has its offset in pixels, down and across, and its weight.
        grades: Shape (ACTIVITIES,). They rise from 0 to 15.
        classes: Shape (9, CONTEXTS). The row of `costs` for each context.
        costs: Shape (CLASSES, ranks). Entry k is −4096 log₂ of the chance that the rank is k or less.
    """

    rank_shift: int
    biases: np.ndarray
    taps: np.ndarray
    grades: np.ndarray
    classes: np.ndarray
    costs: np.ndarray

    def to_bytes(self) -> bytes:
        return b"".join(array.astype("<i2").tobytes() for array in self[1:])


def rank_shift_for(bits: int) -> int:
    return 6 - bits


def ranks_for(bits: int) -> int:
    return 2 << bits


def ranks_and_tilts(residuals: np.ndarray, rank_shift: int) -> tuple[np.ndarray, np.ndarray]:
    """Split int8 residuals. The tilt is in Gray code, which treats both sides of a level alike."""
    ranks = (residuals ^ (residuals >> 7)) >> rank_shift
    tilts = ((residuals ^ (residuals >> 1)) & ((1 << rank_shift) - 1)) >> max(rank_shift - 3, 0)
    return ranks.astype(np.int16), tilts.astype(np.int16)


@cache
def micro_model(bits: int, table: int) -> MicroModel:
    """Cut the model for M = `bits` out of the table file, which holds one for each M in turn."""
    rest, models = load_table(Coder.MICRO, table), {}
    for each in BITS:
        shapes = (SUBIMAGES,), (SUBIMAGES, TAPS, 3), (ACTIVITIES,), (SUBIMAGES, CONTEXTS), (CLASSES, ranks_for(each))
        arrays = []
        for shape in shapes:
            entries, rest = np.split(rest, [np.prod(shape)])
            arrays.append(entries.reshape(shape))
        models[each] = MicroModel(rank_shift_for(each), *arrays)
    return models[bits]
