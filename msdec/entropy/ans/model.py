"""The table of the `ans` coder: a tiny integer network for each pass of each kind of plane, and the frequencies.

Note [Sums fit in 16 bits]
--------------------------
Vector units multiply bytes and add in 16 bits, where they wrap or saturate. So inputs and activations are at most
`MOST_ACTIVATION`, weights fit in a byte, and each unit's bias plus all its positive terms, or all its negative ones,
fits in an int16. Then every order of summing gives the same result, on every machine. `largest_sum` measures this.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from msdec.entropy.tables import load_table
from msdec.format.settings import ANS_BITS, ANS_BLOCK, Coder, Layout, Quantiser

PERIOD = 2 * ANS_BLOCK  # a pass is every sixth pixel of every sixth row
PASSES_PER_SUBIMAGE = 4
PASSES = PERIOD**2

DIFFERENCES = 23  # taps whose levels are inputs; two more find the anchor
TAPS, INPUTS, HIDDEN = DIFFERENCES + 2, DIFFERENCES + 1, 16
MOST_DIFFERENCE, MOST_BRIGHTNESS, MOST_ACTIVATION = 4, 16, 127
FIRST_SHIFT, SECOND_SHIFT, MEAN_SHIFT, SCALE_SHIFT = 1, 5, 6, 8

TICK_BITS = 5  # the mean is in 32nds of a level
LEANS, SCALES = 16, 32
CONTEXTS = 2 * SCALES * LEANS
RANKS = 17
FAMILIES = 8  # of frequencies; each part of a payload names the one that suits it
PRECISION = 15  # the frequencies of a context sum to 2^15

# The kind of each plane, in coding order. A kind has networks of its own, which look at the planes before it.
KINDS = {
    Layout.GREY: (0,),
    Layout.RGB: (0, 1, 2),
    Layout.RGGB: (0, 3, 4, 5),
    Layout.BGGR: (0, 3, 4, 5),
    Layout.GRBG: (0, 6, 7, 8),
    Layout.GBRG: (0, 6, 7, 8),
}
KIND_COUNT = 9


class Networks(NamedTuple):
    """One network, or many along leading axes. `SHAPES` gives the shapes for one.

    Attributes:
        taps: Each is (plane, dy, dx), in pixels of a plane.
        first_bias: For each M.
        last: Its two rows give the mean and the scale.
    """

    taps: np.ndarray
    first: np.ndarray
    first_bias: np.ndarray
    second: np.ndarray
    second_bias: np.ndarray
    last: np.ndarray
    last_bias: np.ndarray

    def at(self, *index: Any) -> "Networks":
        return Networks._make(part[index] for part in self)


SHAPES = (TAPS, 3), (HIDDEN, INPUTS), (len(ANS_BITS), HIDDEN), (HIDDEN, HIDDEN), (HIDDEN,), (2, HIDDEN), (2,)


class Model(NamedTuple):
    """The whole table.

    Attributes:
        networks: With the leading axes (kind, pass).
        frequencies: Shape (FAMILIES, CONTEXTS, RANKS).
    """

    networks: Networks
    frequencies: np.ndarray

    def to_bytes(self) -> bytes:
        return b"".join(part.astype("<i2").tobytes() for part in (*self.networks, self.frequencies))


def unpack_model(entries: np.ndarray) -> Model:
    shapes = [*((KIND_COUNT, PASSES, *shape) for shape in SHAPES), (FAMILIES, CONTEXTS, RANKS)]
    parts = np.split(entries, np.cumsum([math.prod(shape) for shape in shapes[:-1]]))
    *networks, frequencies = (part.reshape(shape) for part, shape in zip(parts, shapes, strict=True))
    return Model(Networks._make(networks), frequencies)


@cache
def load_model(table: int) -> Model:
    return unpack_model(load_table(Coder.ANS, table))


@cache
def starts_of(table: int) -> np.ndarray:
    """Where each rank's slots begin, and where the last one's end: shape (FAMILIES, CONTEXTS, RANKS + 1)."""
    return np.pad(load_model(table).frequencies.cumsum(2, dtype=np.int32), [(0, 0), (0, 0), (1, 0)])


def corner_of(number: int) -> tuple[int, int]:
    """The row and column of the first pixel of a pass. A subimage's second lies diagonally between its first."""
    subimage, step = divmod(number, PASSES_PER_SUBIMAGE)
    row, column = Quantiser().phase(subimage)
    down, across = ((0, 0), (1, 1), (0, 1), (1, 0))[step]
    return row + ANS_BLOCK * down, column + ANS_BLOCK * across


CORNERS = np.array([corner_of(number) for number in range(PASSES)])
PASS_AT = np.argsort(CORNERS @ (PERIOD, 1)).reshape(PERIOD, PERIOD)


def largest_sum(networks: Networks) -> int:
    """The greatest magnitude that any unit's sum can reach on its way. See Note [Sums fit in 16 bits]."""
    most_input = np.array([2 * MOST_DIFFERENCE] * DIFFERENCES + [MOST_BRIGHTNESS])
    layers = (
        ((networks.first * most_input)[..., None, :, :], networks.first_bias),
        (networks.second * MOST_ACTIVATION, networks.second_bias),
        (networks.last * MOST_ACTIVATION, networks.last_bias),
    )
    sums = [np.abs(bias + clip(terms, 0).sum(-1)) for terms, bias in layers for clip in (np.maximum, np.minimum)]
    return int(max(it.max() for it in sums))
