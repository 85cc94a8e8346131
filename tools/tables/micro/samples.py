"""One subimage of many planes at once, as the `micro` coder sees it.

The top edge is as in the format, since it costs enough to sway the weights. Neighbours are taken round the other
edges, and the samples near those are not counted.
"""

from typing import NamedTuple

import numpy as np

from msdec.entropy.micro.model import ACTIVITIES, EARLY, MOST_HEAT, TILTS, rank_shift_for, ranks_and_tilts, ranks_for
from msdec.format.settings import Quantiser

Offset = tuple[int, int]

_REACH = 3  # pixels to either side
_ROWS = (-3, 0), (-1, 0, 2), (-1, 0, 1)  # for each row of the cell, those that four line buffers can hold


class Predictor(NamedTuple):
    weights: dict[Offset, int]
    bias: int


class Samples:
    """The subimage that follows those whose heat is in `earlier`.

    Attributes:
        truth: Its levels, uint8 of shape (planes, rows, columns).
        neighbours: Likewise, the levels at each offset that a tap may have.
        ticks: The width of a level.
    """

    def __init__(self, levels: np.ndarray, quantiser: Quantiser, earlier: list[np.ndarray]) -> None:
        self.quantiser, self.ticks = quantiser, 2 << rank_shift_for(quantiser.bits)
        self._subimage = len(earlier)
        self._row, self._column = quantiser.phase(self._subimage)
        self.truth = self._levels_at(levels, (0, 0))
        self.neighbours = {offset: self._levels_at(levels, offset) for offset in self._known_offsets()}
        zeros = np.zeros(self.truth.shape, np.int16)
        first_row = sum(earlier[:EARLY], zeros)
        self._total = sum(earlier, zeros) + _moved_down(first_row, 1 if self._subimage < EARLY else -1)

    @staticmethod
    def inner(values: np.ndarray) -> np.ndarray:
        return values[:, :-1, 2:-2].ravel()

    def plain_bias(self, weights: dict[Offset, int]) -> int:
        """Return the ticks that make up for the taps' shifts being other than the sample's."""
        theirs = sum(weight * self._shift(offset) for offset, weight in weights.items()) / self.ticks
        return round((self._shift((0, 0)) - theirs) / 2)

    def heat(self, predictor: Predictor) -> np.ndarray:
        return np.minimum(self._symbols(predictor)[0], MOST_HEAT)

    def activities(self, predictor: Predictor) -> np.ndarray:
        heat = self.heat(predictor)
        total = self._total + _moved_down(heat, 1) if self._subimage < EARLY else self._total
        return np.roll(total + heat, 1, axis=2) + total + np.roll(total, -1, axis=2)

    def tally(self, predictor: Predictor) -> np.ndarray:
        """Count the samples by activity, tilt and rank."""
        (ranks, tilts), shape = self._symbols(predictor), (ACTIVITIES, TILTS, ranks_for(self.quantiser.bits))
        places = np.ravel_multi_index([self.inner(it) for it in (self.activities(predictor), tilts, ranks)], shape)
        return np.bincount(places, minlength=int(np.prod(shape))).reshape(shape)

    def _symbols(self, predictor: Predictor) -> tuple[np.ndarray, np.ndarray]:
        residuals = np.int16(self.ticks) * self.truth - np.int16(predictor.bias)
        for offset, weight in predictor.weights.items():
            residuals -= np.int16(weight) * self.neighbours[offset]
        return ranks_and_tilts(residuals.astype(np.int8), rank_shift_for(self.quantiser.bits))

    def _levels_at(self, levels: np.ndarray, offset: Offset) -> np.ndarray:
        (down, row), (across, column) = divmod(self._row + offset[0], 3), divmod(self._column + offset[1], 3)
        return _moved_down(np.roll(levels[:, row::3, column::3], -across, axis=2), -down, self.quantiser.top // 2)

    def _subimage_at(self, offset: Offset) -> int:
        return self.quantiser.subimage_at(self._row + offset[0], self._column + offset[1])

    def _shift(self, offset: Offset) -> int:
        return self.quantiser.shift(self._subimage_at(offset))

    def _known_offsets(self) -> list[Offset]:
        window = [(down, across) for down in _ROWS[self._row] for across in range(-_REACH, _REACH + 1)]
        return [it for it in window if self._subimage_at(it) < self._subimage + (it < (0, 0))]


def _moved_down(planes: np.ndarray, rows: int, above: int = 0) -> np.ndarray:
    moved = np.roll(planes, rows, axis=1)
    moved[:, : max(rows, 0)] = above
    return moved
