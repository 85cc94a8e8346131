"""The `micro` coder: a static arithmetic code of each level's rank. `firmware/` has its encoder in C."""

from collections.abc import Sequence

import numpy as np

from msdec.entropy.micro.arithmetic import KEPT, KEPT_BITS, narrowed, payload_of
from msdec.entropy.micro.decoding import decode_payloads
from msdec.entropy.micro.model import LEAST_RANGE, MOST_HEAT, WHOLE_RANGE, WORD_COST
from msdec.entropy.micro.planes import (
    Planes,
    empty_planes,
    picture_of,
    planes_from,
    row_in_step,
    rows_in_step,
    steps_of,
)
from msdec.entropy.micro.rows import RowModel, context_of, keep_row, left_of_plane, predict_row, rank_of, row_model
from msdec.entropy.subimages import LEFT, TOP
from msdec.format.header import Header, quantiser_of
from msdec.jit import inline, kernel, unsigned, wide

State = tuple[int, int, int]  # the low end of the range, its span, and how many words have been written


def encode(header: Header, picture: np.ndarray, tables: np.ndarray, count: int) -> list[bytes]:
    model, planes = row_model(quantiser_of(header), header.table), planes_from(header, picture, tables)
    words = np.empty(planes.shapes[0].prod(axis=1).sum() + 1, np.int32)  # no sample yields more than one
    line = np.empty(planes.pitch, np.uint16)
    return [payload_of(words[: _encode(model, planes, subimage, line, words)]) for subimage in range(count)]


class _Reader:
    def __init__(self, header: Header) -> None:
        self._header = header
        self._model = row_model(quantiser_of(header), header.table)
        self._planes = empty_planes(header)

    def decode(self, first: int, payloads: Sequence[bytes]) -> int:
        return decode_payloads(self._model, self._planes, first, payloads)

    def levels(self, count: int) -> np.ndarray:
        return picture_of(self._header, self._planes, count)


def reader(header: Header) -> _Reader:
    return _Reader(header)


@kernel
def _encode(model: RowModel, planes: Planes, subimage: int, line: np.ndarray, words: np.ndarray) -> int:
    """Write the subimage's code as 17-bit words, and return their number."""
    state = wide(0), wide(WHOLE_RANGE), wide(0)
    for step in range(steps_of(planes)):
        for index in range(rows_in_step(planes)):
            plane, row = row_in_step(planes, subimage, step, index)
            if row >= 0:
                predict_row(model, planes, subimage, plane, row, line)
                state = _encode_row(model, planes, subimage, plane, row, line, words, state)
                keep_row(model, planes, subimage, plane, row, line)
    low, _, count = state
    words[count] = (low + KEPT) >> KEPT_BITS  # followed by zeros, this lies inside the range
    return count + 1


@inline
def _encode_row(
    model: RowModel, planes: Planes, subimage: int, plane: int, row: int, line: np.ndarray, words: np.ndarray, at: State
) -> State:
    levels, left_weight = planes.levels[plane, subimage, TOP + row, LEFT:], wide(model.left_weights[subimage])
    (low, span, count), level, heat = at, left_of_plane(planes, subimage, plane, row), 0
    for x in range(planes.shapes[subimage, plane, 1]):
        entry = wide(line[x])
        expected = entry + left_weight * level
        start = model.classes[unsigned(context_of(model, subimage, expected, (entry >> 8) + heat))]
        level = wide(levels[x])
        rank = rank_of(model, level, expected)
        line[x], heat = rank << 8 | level, min(rank, MOST_HEAT)
        below, span = narrowed(span, model.costs, wide(start), rank)
        low += below
        if span < LEAST_RANGE:
            words[count] = low >> KEPT_BITS
            low, span, count = (low & KEPT) << 16, span + WORD_COST, count + 1
    return low, span, count
