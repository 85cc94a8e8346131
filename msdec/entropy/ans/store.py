"""A stripe's levels, laid out so that a kernel reads any tap of 32 samples with one load.

Each pass of each plane has a *slab*: its rows, `pitch` apart, with ABSENT all around. A sample's *position* is
`row * pitch + column`. The taps of consecutive positions are then consecutive too, each at a fixed offset.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from msdec.entropy.ans.model import CORNERS, PASSES, PASSES_PER_SUBIMAGE, PERIOD
from msdec.entropy.ans.stripes import MARGIN, MOST_LANES, Stripe
from msdec.format.header import Header
from msdec.format.settings import Layout
from msdec.jit import clear, inline, kernel

ABSENT = -1
ROWS, COLUMNS, CHANNEL, TOP, LEFT = range(5)  # the columns of `SlabStore.passes`


class SlabStore(NamedTuple):
    """Slab number `plane * PASSES + pass` has position 0 at `levels[slab * span + origin]`.

    Attributes:
        levels: int8, as the model sees them; see `definition.oriented`.
        passes: For each slab, its size, and where its first sample lies in the stripe.
        step: Pixels of the picture from one sample of a pass to the next.
    """

    levels: np.ndarray
    passes: np.ndarray
    pitch: int
    span: int
    origin: int
    step: int


def new_store(header: Header, stripe: Stripe) -> SlabStore:
    """A store that is all ABSENT."""
    passes = _passes(stripe.height, header.width, header.layout)
    span = (int(passes[0, ROWS]) + 2 * MARGIN) * stripe.pitch + 2 * MOST_LANES
    levels = np.full(len(passes) * span, ABSENT, np.int8)
    step = PERIOD * (2 if header.layout.is_bayer else 1)
    return SlabStore(levels, passes, stripe.pitch, span, MARGIN * stripe.pitch + MARGIN, step)


@lru_cache(maxsize=1024)
def _passes(height: int, width: int, layout: Layout) -> np.ndarray:
    origins = np.array([(channel, rows.start or 0, columns.start or 0) for channel, rows, columns in layout.planes])
    spacing = 2 if layout.is_bayer else 1
    corners = (origins[:, None, 1:] + spacing * CORNERS).reshape(-1, 2)
    sizes = -((corners - (height, width)) // (spacing * PERIOD))
    return np.column_stack([sizes * sizes.all(1, keepdims=True), origins[:, 0].repeat(PASSES), corners])


@inline
def mark_samples(store: SlabStore) -> None:
    """Put a level in the place of every sample, so that only the margins are ABSENT."""
    for slab in range(len(store.passes)):
        for row in range(store.passes[slab, ROWS]):
            start = slab * store.span + store.origin + row * store.pitch
            clear(store.levels[start : start + store.passes[slab, COLUMNS]])


@kernel
def fill_from(store: SlabStore, picture: np.ndarray, tables: np.ndarray) -> None:
    """Take the (C, H, W) pixels of a stripe, by an int8 table for each subimage."""
    for row in range(store.passes[0, ROWS]):
        for slab in range(len(store.passes)):
            place = store.passes[slab]
            if row < place[ROWS]:
                table = tables[slab % PASSES // PASSES_PER_SUBIMAGE]
                samples = store.levels[slab * store.span + store.origin + row * store.pitch :]
                line = picture[place[CHANNEL], place[TOP] + row * store.step, place[LEFT] :]
                for column in range(place[COLUMNS]):
                    samples[column] = table[line[np.uint64(column * store.step)]]


@kernel
def copy_to(store: SlabStore, picture: np.ndarray, top: int, subimages: int) -> None:
    """Put the first `subimages` in a (C, H, W) picture, in which the stripe starts at row `top`."""
    for row in range(store.passes[0, ROWS]):
        for slab in range(len(store.passes)):
            place = store.passes[slab]
            if row < place[ROWS] and slab % PASSES < subimages * PASSES_PER_SUBIMAGE:
                samples = store.levels[slab * store.span + store.origin + row * store.pitch :]
                line = picture[place[CHANNEL], top + place[TOP] + row * store.step, place[LEFT] :]
                for column in range(place[COLUMNS]):
                    line[np.uint64(column * store.step)] = samples[column]
