"""The `micro` coder: a static arithmetic code of each level's rank. `firmware/` has its encoder in C."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from msdec.entropy.micro.arithmetic import KEPT_BITS, narrowed, payload_of, span_of
from msdec.entropy.micro.model import LEAST_RANGE, MOST_HEAT, WHOLE_RANGE, WORD_COST
from msdec.entropy.micro.planes import Planes, empty_planes, picture_of, planes_from, row_in_turn, turns_of
from msdec.entropy.micro.rows import (
    ACTIVITY,
    EXPECTED,
    LINES,
    RowModel,
    begin_subimage,
    class_of,
    left_of_plane,
    level_of,
    predict_row,
    rank_of,
    row_model,
)
from msdec.entropy.subimages import LEFT, TOP
from msdec.format.header import Header, quantiser_of
from msdec.jit import inline, kernel, unsigned, wide

# The low end of the range when encoding, or twice the code's distance above it when decoding; the range's span; and
# how many words have been written, or shifted in.
State = tuple[int, int, int]

_INVALID = -1  # in place of the count of words
_KEPT = (1 << KEPT_BITS) - 1


def _scratch(planes: Planes) -> np.ndarray:
    return np.empty((LINES, planes.levels.shape[-1]), np.int32)


def encode(header: Header, picture: np.ndarray, tables: np.ndarray, count: int) -> list[bytes]:
    model, planes = row_model(quantiser_of(header), header.table), planes_from(header, picture, tables)
    words = np.empty(planes.shapes[0].prod(axis=1).sum() + 1, np.int32)  # no sample yields more than one
    return [payload_of(words[: _encode(model, planes, subimage, _scratch(planes), words)]) for subimage in range(count)]


class _Reader:
    def __init__(self, header: Header) -> None:
        self._header = header
        self._planes = empty_planes(header)

    def decode(self, first: int, payloads: Sequence[bytes]) -> int:
        model = row_model(quantiser_of(self._header), self._header.table)
        bounds = np.array(list(accumulate(map(len, payloads), initial=0)), np.int64)
        data = np.frombuffer(bytearray().join(payloads), np.uint8)
        return _decode(model, self._planes, first, _scratch(self._planes), data, bounds)

    def levels(self, count: int) -> np.ndarray:
        return picture_of(self._header, self._planes, count)


def reader(header: Header) -> _Reader:
    return _Reader(header)


@kernel
def _encode(model: RowModel, planes: Planes, subimage: int, lines: np.ndarray, words: np.ndarray) -> int:
    """Write the subimage's code as 17-bit words, and return their number."""
    state = wide(0), wide(WHOLE_RANGE), wide(0)
    begin_subimage(planes, subimage)
    for turn in range(turns_of(planes)):
        for plane in range(len(planes.levels)):
            row = row_in_turn(planes, subimage, plane, turn)
            if row >= 0:
                predict_row(model, planes, subimage, plane, row, lines)
                state = _encode_row(model, planes, subimage, plane, row, lines, words, state)
    low, _, count = state
    words[count] = (low + _KEPT) >> KEPT_BITS  # followed by zeros, this lies inside the range
    return count + 1


@inline
def _encode_row(
    model: RowModel,
    planes: Planes,
    subimage: int,
    plane: int,
    row: int,
    lines: np.ndarray,
    words: np.ndarray,
    at: State,
) -> State:
    levels, totals = planes.levels[plane, subimage, TOP + row, LEFT:], planes.totals[plane, TOP + row]
    (low, span, count), level, heat = at, left_of_plane(planes, subimage, plane, row), 0
    for x in range(planes.shapes[subimage, plane, 1]):
        expected = lines[EXPECTED, x] + model.left_weights[subimage] * level
        costs = model.costs[class_of(model, subimage, expected, lines[ACTIVITY, x] + heat)]
        level = wide(levels[x])
        rank = rank_of(model, level, expected)
        heat = min(rank, MOST_HEAT)
        totals[x] += heat
        below, span = narrowed(span, costs, rank)
        low += below
        if span < LEAST_RANGE:
            words[count] = low >> KEPT_BITS
            low, span, count = (low & _KEPT) << 16, span + WORD_COST, count + 1
    return low, span, count


@kernel
def _decode(
    model: RowModel, planes: Planes, first: int, lines: np.ndarray, data: np.ndarray, bounds: np.ndarray
) -> int:
    """Fill in the subimages from `first` on, and count the payloads before any that is not exactly one's code."""
    for index in range(len(bounds) - 1):
        if not _decode_subimage(model, planes, first + index, lines, data[bounds[index] : bounds[index + 1]]):
            return index
    return len(bounds) - 1


@inline
def _decode_subimage(model: RowModel, planes: Planes, subimage: int, lines: np.ndarray, payload: np.ndarray) -> bool:
    state = _word(payload, 0) << 16 | _word(payload, 1), wide(WHOLE_RANGE), wide(0)
    begin_subimage(planes, subimage)
    for turn in range(turns_of(planes)):
        for plane in range(len(planes.levels)):
            row = row_in_turn(planes, subimage, plane, turn)
            if row >= 0:
                predict_row(model, planes, subimage, plane, row, lines)
                state = _decode_row(model, planes, subimage, plane, row, lines, payload, state)
                if state[2] == _INVALID:
                    return False
    code, _, count = state
    return code >> 1 <= _KEPT and len(payload) <= 2 * count + 2 and (len(payload) == 0 or payload[-1] != 0)


@inline
def _decode_row(
    model: RowModel, planes: Planes, subimage: int, plane: int, row: int, lines: np.ndarray, data: np.ndarray, at: State
) -> State:
    """Spans are in the order of their widths, so the code is compared with them as a span too."""
    levels, totals = planes.levels[plane, subimage, TOP + row, LEFT:], planes.totals[plane, TOP + row]
    (code, span, count), level, heat = at, left_of_plane(planes, subimage, plane, row), 0
    mark, left_weight, ranks = span_of(code >> 1), model.left_weights[subimage], model.costs.shape[1]
    for x in range(planes.shapes[subimage, plane, 1]):
        expected = lines[EXPECTED, x] + left_weight * level
        costs = model.costs[class_of(model, subimage, expected, lines[ACTIVITY, x] + heat)]
        if span - costs[0] > mark:
            span, heat, level = span - costs[0], 0, level_of(model, 0, expected)
        else:
            rank = 1
            while span - costs[unsigned(rank)] <= mark:
                rank += 1
                if rank == ranks:
                    return code, span, _INVALID
            below, span = narrowed(span, costs, rank)
            code, level = code - 2 * below, level_of(model, rank, expected)
            mark, heat = span_of(code >> 1), min(rank, MOST_HEAT)
            totals[x] += heat
        if span < LEAST_RANGE:
            code, span, count = code << 16 | _word(data, count + 2), span + WORD_COST, count + 1
            mark = span_of(code >> 1)
        if level > model.top:
            return code, span, _INVALID
        levels[x] = level
    return code, span, count


@inline
def _word(payload: np.ndarray, index: int) -> int:
    """Return a big-endian word. Zeros follow the payload."""
    high = wide(payload[2 * index]) if 2 * index < len(payload) else 0
    return high << 8 | (wide(payload[2 * index + 1]) if 2 * index + 1 < len(payload) else 0)
