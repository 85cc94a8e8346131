"""What the `micro` coder knows of a row's samples before it codes them: where they are expected, and how surely.

In a line, a sample's *entry* has its activity in the high byte and its expected position in the low one, both without
what its left neighbour adds. Its *result* has its rank in the high byte and its level in the low one.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from msdec.entropy.micro.model import ACTIVITIES, EARLY, MOST_HEAT, ONE_BIT, SUBIMAGES, TAPS, TILTS, micro_model
from msdec.entropy.micro.planes import Planes
from msdec.entropy.subimages import LEFT, SAMPLES, TOP, is_before, tap_at
from msdec.format.settings import Quantiser
from msdec.jit import inline, wide
from msdec.jit.simd import Lanes, convert, filler, loader, mask_bits, minimum, store, where

_IDLE_ACTIVITY = ACTIVITIES - 1 - MOST_HEAT  # more than any sample has
IDLE = _IDLE_ACTIVITY << 8  # the entry where there is no sample. It decodes as rank 0, at no cost

_load, _fill = loader(SAMPLES), filler(np.uint16, SAMPLES)


class RowModel(NamedTuple):
    """A `MicroModel` as the kernels take it.

    Attributes:
        taps: Shape (9, TAPS, 4): a `Tap` and its weight. The sample just before in the same subimage is not among them.
        left_weights: That sample's weight, for each subimage. A decoder learns its level only just in time.
        costs: A row for each class, of `ranks` + 1 costs. The last is for a code that lies beyond every rank.
        classes: Where that row starts, for each of `context_of`.
        first_costs: Likewise, the row's first four costs as one uint64.
    """

    top: int
    rank_shift: int
    ranks: int
    biases: np.ndarray
    taps: np.ndarray
    left_weights: np.ndarray
    costs: np.ndarray
    classes: np.ndarray
    first_costs: np.ndarray


@cache
def row_model(quantiser: Quantiser, table: int) -> RowModel:
    model = micro_model(quantiser.bits, table)
    taps, left_weights = np.zeros((SUBIMAGES, TAPS, 4), np.int32), np.zeros(SUBIMAGES, np.int32)
    for subimage in range(SUBIMAGES):
        for index, (down, across, weight) in enumerate(model.taps[subimage].tolist()):
            if (down, across) == (0, -3):
                left_weights[subimage] = weight
            else:
                taps[subimage, index] = *tap_at(quantiser, subimage, down, across), weight
    idle_class, ranks = model.costs.shape
    costs = np.pad(model.costs, (0, 1)).astype(np.int16)
    costs[:, ranks] = -ONE_BIT
    classes = model.classes.reshape(SUBIMAGES, -1, TILTS).take(model.grades, axis=1)
    classes[:, _IDLE_ACTIVITY:] = idle_class
    starts, first_costs = classes.ravel() * (ranks + 1), costs[classes.ravel(), :4].ravel().view(np.uint64)
    tables = model.biases, taps, left_weights, costs.ravel(), starts, first_costs
    return RowModel(quantiser.top, model.rank_shift, ranks, *tables)


@inline
def left_of_plane(planes: Planes, subimage: int, plane: int, row: int) -> int:
    """Return the level that stands for everything to the left: the nearest sample of subimage 0 above."""
    return wide(planes.levels[plane, 0, TOP + row - (subimage < EARLY), LEFT])


@inline
def predict_row(model: RowModel, planes: Planes, subimage: int, plane: int, row: int, line: np.ndarray) -> None:
    """Fill the line with entries, as far as the plane is wide.

    The activity is the heat of three cells so far, and of the three above them. After the early subimages, it is of
    the three below them instead.
    """
    taps, left, columns = model.taps[subimage], left_of_plane(planes, subimage, plane, row), planes.shapes[:, plane, 1]
    first, second, third, fourth, fifth = (
        _tap_samples(planes, plane, row, taps[0], left),
        _tap_samples(planes, plane, row, taps[1], left),
        _tap_samples(planes, plane, row, taps[2], left),
        _tap_samples(planes, plane, row, taps[3], left),
        _tap_samples(planes, plane, row, taps[4], left),
    )
    heats, bias, own_columns = planes.heats[plane], _fill(model.biases[subimage]), columns[subimage]
    own = heats[subimage, TOP + row]
    other = heats[subimage + 1, TOP + row - 1] if subimage < EARLY else heats[EARLY, TOP + row + 1]
    for x in range(0, columns[0], SAMPLES):
        expected = bias + _term(first, x) + _term(second, x) + _term(third, x) + _term(fourth, x) + _term(fifth, x)
        activity = convert(_three_cells(own, x) + _three_cells(other, x), np.uint16)
        store(line, x, where(is_before(x, own_columns), activity << 8 | expected & 255, IDLE))


@inline
def _tap_samples(planes: Planes, plane: int, row: int, tap: np.ndarray, left: int) -> tuple[np.ndarray, Lanes]:
    """Return them, and their weight. The last row and column of the tap's subimage stand for those beyond them."""
    rows, columns = planes.shapes[tap[0], plane, 0], planes.shapes[tap[0], plane, 1]
    levels = planes.levels[plane, tap[0], TOP + min(row + tap[1], rows - 1)]
    if tap[3]:
        levels[LEFT - 1] = left
        levels[LEFT + columns] = levels[LEFT + columns - 1]
    return levels[LEFT + tap[2] :], _fill(tap[3])


@inline
def _term(tap: tuple[np.ndarray, Lanes], x: int) -> Lanes:
    return convert(_load(tap[0], x), np.uint16) * tap[1]


@inline
def _three_cells(heats: np.ndarray, x: int) -> Lanes:
    return _load(heats, LEFT + x - 1) + _load(heats, LEFT + x) + _load(heats, LEFT + x + 1)


@inline
def keep_row(model: RowModel, planes: Planes, subimage: int, plane: int, row: int, line: np.ndarray) -> bool:
    """Take a line of results into the planes. Returns whether every level is a possible one."""
    levels, columns = planes.levels[plane, subimage, TOP + row], planes.shapes[subimage, plane, 1]
    before, after = planes.heats[plane, subimage, TOP + row], planes.heats[plane, subimage + 1, TOP + row]
    impossible = 0
    for x in range(0, planes.shapes[0, plane, 1], SAMPLES):
        results = where(is_before(x, columns), _load(line, x), 0)
        store(levels, LEFT + x, convert(results, np.uint8))
        store(after, LEFT + x, _load(before, LEFT + x) + minimum(convert(results >> 8, np.uint8), MOST_HEAT))
        impossible |= mask_bits(convert(results, np.uint8) > model.top)
    return impossible == 0


# The rest take numbers or vectors. Only the low byte of `expected` matters.


@inline
def context_of(model: RowModel, subimage: Lanes, expected: Lanes, activity: Lanes) -> Lanes:
    """The tilt is in Gray code, which treats both sides of a level alike."""
    residual = 0 - expected
    tilt = ((residual ^ (residual >> 1)) & ((1 << model.rank_shift) - 1)) >> max(model.rank_shift - 3, 0)
    return (subimage * ACTIVITIES + activity) * TILTS + tilt


@inline
def rank_of(model: RowModel, level: int, expected: int) -> int:
    residual = (((level << (model.rank_shift + 1)) - expected + 128) & 255) - 128
    return max(residual, -1 - residual) >> model.rank_shift


@inline
def level_of(model: RowModel, rank: Lanes, expected: Lanes) -> Lanes:
    """Invert `rank_of`: ranks alternate around the nearest level, starting on the side of `expected`."""
    halves = (expected - 1) >> model.rank_shift
    steps, downwards = (rank + 1) >> 1, ((halves ^ rank) & 1) - 1
    return (((halves + 1) >> 1) - downwards + (steps ^ downwards)) & (2 * model.top - 1)
