"""Levels arranged by subimage, for the sensor's coders, `golomb` and `range`; and the neighbours that they look at."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple, Self

import numpy as np

from msdec.format.header import Header, quantiser_of, subimage_shapes
from msdec.format.settings import Quantiser
from msdec.jit import inline, kernel, simd
from msdec.jit.simd import Lanes

ABSENT = 255  # in place of a level: outside the picture
TOP, LEFT, RIGHT = 1, 2, 1  # margins of ABSENT, as far as any tap reaches
SAMPLES = 16  # that a model takes at once. The stored columns are a multiple of this

_load, _OFFSETS = simd.loader(SAMPLES), np.arange(SAMPLES, dtype=np.int16)
_join = simd.shuffler(range(2 * SAMPLES))
_in_threes = simd.shuffler(place % 3 * SAMPLES + place // 3 for place in range(3 * SAMPLES))


class Tap(NamedTuple):
    """A neighbour: its subimage, and its offset in cells from the sample being coded."""

    subimage: int
    rows: int
    columns: int


def tap_at(quantiser: Quantiser, subimage: int, dy: int, dx: int) -> Tap:
    """The neighbour that lies (dy, dx) pixels from a sample of `subimage`."""
    row, column = quantiser.phase(subimage)
    y, x = row + dy, column + dx
    return Tap(quantiser.subimage_at(y, x), y // quantiser.block, x // quantiser.block)


@cache
def causal_offsets(quantiser: Quantiser, subimage: int) -> tuple[tuple[int, int], ...]:
    """Pixel offsets, nearest first, of all that is known before a row of `subimage` is coded, within N line buffers.

    Ties go to the higher row and then to the left, so the first is always inside the picture, unless `subimage` is 0.
    """
    block = quantiser.block
    window = [(dy, dx) for dy in range(-block, 1) for dx in range(-2 * block, block + 1)]
    known = [(dy, dx) for dy, dx in window if tap_at(quantiser, subimage, dy, dx).subimage < subimage + (dy < 0)]
    return tuple(sorted(known, key=lambda it: (it[0] ** 2 + it[1] ** 2, *it)))


class Subimages:
    """The levels of one frame.

    Attributes:
        shapes: As from `subimage_shapes`.
        store: uint8 of shape (planes, N², TOP + rows, LEFT + pitch + RIGHT), ABSENT where there is no sample.
    """

    def __init__(self, header: Header) -> None:
        self.header = header
        self.shapes = subimage_shapes(header)
        (count, planes, _), (rows, columns) = self.shapes.shape, self.shapes[0, 0].tolist()
        self.pitch = columns + -columns % SAMPLES
        self.store = np.full((planes, count, TOP + rows, LEFT + self.pitch + RIGHT), ABSENT, np.uint8)

    @classmethod
    def of(cls, header: Header, picture: np.ndarray, tables: np.ndarray) -> Self:
        """The levels of a uint8 (C, H, W) picture, by a table for each subimage."""
        frame = cls(header)
        for subimage, table in enumerate(tables):
            for samples, pixels in zip(frame.samples(subimage), frame.pixels(picture, subimage), strict=True):
                samples[...] = table.take(pixels)
        return frame

    def samples(self, subimage: int) -> list[np.ndarray]:
        """A writable view of the subimage in each plane."""
        return [
            self.store[plane, subimage, TOP : TOP + rows, LEFT : LEFT + columns]
            for plane, (rows, columns) in enumerate(self.shapes[subimage].tolist())
        ]

    def pixels(self, picture: np.ndarray, subimage: int) -> list[np.ndarray]:
        """The matching views of a (C, H, W) picture."""
        (row, column), block = quantiser_of(self.header).phase(subimage), self.header.block
        views = [picture[plane][row::block, column::block] for plane in self.header.layout.planes]
        return [view if view.size else view[:0, :0] for view in views]

    def interleaved(self, count: int) -> np.ndarray:
        """The first `count` subimages at their places in a (C, H, W) picture, with level 0 elsewhere."""
        levels = np.zeros((self.header.channels, self.header.height, self.header.width), np.uint8)
        block, phases = self.header.block, phases_of(quantiser_of(self.header))[:count]
        for store, (channel, rows, columns) in zip(self.store, self.header.layout.planes, strict=True):
            step = rows.step or 1
            interleave(store, phases * step + (rows.start or 0, columns.start or 0), block * step, levels[channel])
        return levels


class SubimageReader:
    """A `Reader` whose coder fills in `Subimages`."""

    def __init__(self, header: Header, decode: Callable[[Subimages, int, Sequence[bytes]], int]) -> None:
        self._frame = Subimages(header)
        self._decode = decode

    def decode(self, first: int, payloads: Sequence[bytes]) -> int:
        return self._decode(self._frame, first, payloads)

    def levels(self, count: int) -> np.ndarray:
        return self._frame.interleaved(count)


@cache
def phases_of(quantiser: Quantiser) -> np.ndarray:
    """Return each subimage's row and column in the pattern."""
    return np.array([quantiser.phase(subimage) for subimage in range(quantiser.subimages)])


@inline
def is_before(x: int, end: int) -> Lanes:
    """Return which of the `SAMPLES` columns from `x` on come before `end`."""
    return _load(_OFFSETS, 0) < max(min(end - x, SAMPLES), 0)


@kernel
def interleave(store: np.ndarray, corners: np.ndarray, period: int, picture: np.ndarray) -> None:
    """Spread each subimage of one plane over every `period`th pixel of `picture`, from its corner on."""
    woven = len(corners) // 3 * 3 if period == 3 else 0  # this many subimages make whole rows of the picture
    whole = picture.shape[1] // (3 * SAMPLES) * SAMPLES
    for row in range(store.shape[1] - TOP):
        for subimage in range(len(corners)):
            y = corners[subimage, 0] + row * period
            if y < len(picture):
                if subimage < woven and corners[subimage, 1] == 1:
                    _weave(store, subimage, 1 - corners[subimage - 1, 1], TOP + row, whole, picture[y])
                samples, line = store[subimage, TOP + row, LEFT:], picture[y, corners[subimage, 1] :]
                for column in range(whole if subimage < woven else 0, (len(line) + period - 1) // period):
                    line[np.uint64(column * period)] = samples[column]


@inline
def _weave(store: np.ndarray, middle: int, direction: int, row: int, columns: int, line: np.ndarray) -> None:
    """Fill a line from three subimages, whose numbers rise from left to right if `direction` is 1."""
    first, second, third = store[middle - direction, row], store[middle, row], store[middle + direction, row]
    for x in range(0, columns, SAMPLES):
        two, last = _join(_load(first, LEFT + x), _load(second, LEFT + x)), _load(third, LEFT + x)
        simd.store(line, 3 * x, _in_threes(two, _join(last, last)))
