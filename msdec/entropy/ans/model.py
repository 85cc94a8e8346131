"""The table of the `ans` coder: a tiny integer network for each pass of each kind of plane, and the frequencies.

Note [Sums fit in 16 bits]
--------------------------
Vector units multiply bytes and add in 16 bits, where they wrap or saturate. So inputs and activations are at most
`MOST_ACTIVATION`, weights fit in a byte, and each unit's bias plus all its positive terms, or all its negative ones,
fits in an int16. Then every order of summing gives the same result, on every machine. `largest_sum` measures this.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from msdec.entropy.tables import table_bytes
from msdec.format.settings import ANS_BITS, ANS_BLOCK, Coder, Layout, Quantiser

PERIOD = 2 * ANS_BLOCK  # a pass is every sixth pixel of every sixth row
PASSES_PER_SUBIMAGE = 4
PASSES = PERIOD**2

# A network's taps: first those whose levels are inputs, then two that find the anchor, and then pairs to compare.
# The first pairs are peers, from the sample's own subimage. The others set its neighbours beside those of a peer.
DIFFERENCES, PEER_PAIRS, PAIRS = 23, 3, 7
FIRST_OF_PAIRS, SECOND_OF_PAIRS, TAPS = (DIFFERENCES + 2 + PAIRS * side for side in range(3))
INPUTS, HIDDEN = DIFFERENCES + 1, 16
MOST_DIFFERENCE, MOST_BRIGHTNESS, MOST_ACTIVATION = 4, 16, 127
FIRST_SHIFT, SECOND_SHIFT, MEAN_SHIFT, SCALE_SHIFT = 1, 5, 6, 8

TICK_BITS = 5  # the mean is in 32nds of a level
LEANS, SCALES = 16, 32
PLAIN_CONTEXTS = 2 * SCALES * LEANS
REPEAT_LEANS, REPEAT_SCALES = LEANS // 4, SCALES // 2  # where a level seems to repeat, the network matters less
CONTEXTS = PLAIN_CONTEXTS + 2 * 3 * REPEAT_SCALES * REPEAT_LEANS
RANKS = 17
PRECISION = 15  # the frequencies of a context sum to 2^15

# Each part of a payload names the family of frequencies that suits it, and so the style of networks that goes with it.
PHOTOGRAPH, DRAWING = STYLES = range(2)
FAMILIES_PER_STYLE = 6
FAMILIES = len(STYLES) * FAMILIES_PER_STYLE

# By style, the kind of each plane in coding order. A kind has networks of its own, which look at the planes before it.
KINDS = {
    Layout.GREY: ((0,), (9,)),
    Layout.RGB: ((0, 1, 2), (9, 10, 11)),
    Layout.RGGB: ((0, 3, 4, 5), (9, 3, 4, 5)),
    Layout.BGGR: ((0, 3, 4, 5), (9, 3, 4, 5)),
    Layout.GRBG: ((0, 6, 7, 8), (9, 6, 7, 8)),
    Layout.GBRG: ((0, 6, 7, 8), (9, 6, 7, 8)),
}
KIND_COUNT = 12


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
_FILE_TYPES = "i1", "i1", "<i2", "i1", "<i2", "i1", "<i2", "<i2"  # of those, and of the frequencies


class Model(NamedTuple):
    """The whole table.

    Attributes:
        networks: With the leading axes (kind, pass).
        frequencies: Shape (FAMILIES, CONTEXTS, RANKS).
    """

    networks: Networks
    frequencies: np.ndarray

    def to_bytes(self) -> bytes:
        parts = *self.networks, self.frequencies
        return b"".join(part.astype(kind).tobytes() for part, kind in zip(parts, _FILE_TYPES, strict=True))


def unpack_model(data: bytes) -> Model:
    shapes = [*((KIND_COUNT, PASSES, *shape) for shape in SHAPES), (FAMILIES, CONTEXTS, RANKS)]
    record = np.frombuffer(data, [("", kind, shape) for kind, shape in zip(_FILE_TYPES, shapes, strict=True)])[0]
    *networks, frequencies = (part.astype(np.int32) for part in record)
    return Model(Networks._make(networks), frequencies)


@cache
def load_model(table: int) -> Model:
    return unpack_model(table_bytes(Coder.ANS, table))


@cache
def starts_of(table: int) -> np.ndarray:
    """Where each rank's slots begin, and where the last one's end: shape (FAMILIES, CONTEXTS, RANKS + 1)."""
    return np.pad(load_model(table).frequencies.cumsum(2, dtype=np.int32), [(0, 0), (0, 0), (1, 0)])


def networks_for(table: int, layout: Layout) -> Networks:
    """With the leading axes (style, plane, pass)."""
    return load_model(table).networks.at(np.array(KINDS[layout]))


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
