"""What the `micro` coder knows of a row's samples before it codes them: where they are expected, and how surely."""

from functools import cache
from typing import NamedTuple

import numpy as np

from msdec.entropy.micro.model import EARLY, SUBIMAGES, TAPS, TILTS, micro_model
from msdec.entropy.micro.planes import Planes
from msdec.entropy.subimages import LEFT, TOP, tap_at
from msdec.format.settings import Quantiser
from msdec.jit import inline, narrow, unsigned, wide

EXPECTED, ACTIVITY, TOTAL, LINES = range(4)  # the lines of scratch


class RowModel(NamedTuple):
    """A `MicroModel` as the kernels take it.

    Attributes:
        taps: Shape (9, TAPS, 4): a `Tap` and its weight. The sample just before in the same subimage is not among them.
        left_weights: That sample's weight, for each subimage. A decoder learns its level only just in time.
    """

    top: int
    rank_shift: int
    biases: np.ndarray
    taps: np.ndarray
    left_weights: np.ndarray
    grades: np.ndarray
    classes: np.ndarray
    costs: np.ndarray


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
    grades, classes = model.grades.astype(np.uint8), model.classes.astype(np.uint8)
    return RowModel(quantiser.top, model.rank_shift, model.biases, taps, left_weights, grades, classes, model.costs)


@inline
def begin_subimage(planes: Planes, subimage: int) -> None:
    """After the early subimages, add to each cell's heat that of the cell below."""
    if subimage == EARLY:
        for plane in range(len(planes.totals)):
            for row in range(TOP, planes.totals.shape[1] - 1):
                totals, below = planes.totals[plane, row], planes.totals[plane, row + 1]
                for x in range(len(totals)):
                    totals[x] += below[x]


@inline
def left_of_plane(planes: Planes, subimage: int, plane: int, row: int) -> int:
    """Return the level that stands for everything to the left: the nearest sample of subimage 0 above."""
    return wide(planes.levels[plane, 0, TOP + row - (subimage < EARLY), LEFT])


@inline
def predict_row(model: RowModel, planes: Planes, subimage: int, plane: int, row: int, lines: np.ndarray) -> None:
    """Fill the EXPECTED and ACTIVITY lines, but for what each sample's left neighbour adds to them."""
    columns, expected = planes.shapes[subimage, plane, 1], lines[EXPECTED]
    left = left_of_plane(planes, subimage, plane, row)
    for x in range(columns):
        expected[x] = model.biases[subimage]
    for index in range(TAPS):
        tap = model.taps[subimage, index]
        if tap[3]:
            _add_tap(planes.levels[plane, tap[0]], planes.shapes[tap[0], plane], row, tap, left, expected[:columns])
    _find_activity(planes, subimage, plane, row, lines)


@inline
def _add_tap(levels: np.ndarray, shape: np.ndarray, row: int, tap: np.ndarray, left: int, expected: np.ndarray) -> None:
    """The last row and column of the tap's subimage stand for those beyond them."""
    line, weight = levels[TOP + min(row + tap[1], shape[0] - 1)], tap[3]
    line[LEFT - 1] = left
    line[LEFT + shape[1]] = line[LEFT + shape[1] - 1]
    samples = line[LEFT + tap[2] :]
    for x in range(len(expected)):
        expected[x] += narrow(weight * narrow(samples[x]))


@inline
def _find_activity(planes: Planes, subimage: int, plane: int, row: int, lines: np.ndarray) -> None:
    """Sum the heat of three cells. The TOTAL line starts one cell to the left of the plane."""
    total, activity = lines[TOTAL], lines[ACTIVITY]
    own, above = planes.totals[plane, TOP + row], planes.totals[plane, TOP + row - 1 if subimage < EARLY else 0]
    total[0] = total[len(own) + 1] = 0
    for x in range(len(own)):
        total[x + 1] = own[x] + above[x]
    for x in range(len(own)):
        activity[x] = total[x] + total[x + 1] + total[x + 2]


@inline
def class_of(model: RowModel, subimage: int, expected: int, activity: int) -> int:
    """Return the row of costs for a sample. Its tilt is in Gray code, which treats both sides of a level alike."""
    tilt = ((-expected ^ (-expected >> 1)) & ((1 << model.rank_shift) - 1)) >> max(model.rank_shift - 3, 0)
    return model.classes[subimage, unsigned(TILTS * wide(model.grades[unsigned(activity)]) + tilt)]


@inline
def rank_of(model: RowModel, level: int, expected: int) -> int:
    residual = (((level << (model.rank_shift + 1)) - expected + 128) & 255) - 128
    return max(residual, -1 - residual) >> model.rank_shift


@inline
def level_of(model: RowModel, rank: int, expected: int) -> int:
    """Invert `rank_of`: ranks alternate around the nearest level, starting on the side of `expected`."""
    halves = (expected - 1) >> model.rank_shift
    steps = (rank + 1) >> 1
    level = ((halves + 1) >> 1) + (steps if (halves ^ rank) & 1 else -steps)
    return level & (2 * model.top - 1)
