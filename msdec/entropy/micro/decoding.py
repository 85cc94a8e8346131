"""Decoding the `micro` coder's payloads. See Note [Wavefront]."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msdec.entropy.micro.arithmetic import KEPT, narrowed, span_of
from msdec.entropy.micro.model import EARLY, FRACTION_BITS, LEAST_RANGE, MOST_HEAT, SUBIMAGES, WHOLE_RANGE, WORD_COST
from msdec.entropy.micro.planes import Planes, row_in_step, rows_in_step, steps_of
from msdec.entropy.micro.rows import IDLE, RowModel, context_of, keep_row, left_of_plane, level_of, predict_row
from msdec.entropy.wavefront import (
    LANES,
    SPARE_WORDS,
    Wavefront,
    begin_round,
    columns_to_lines,
    has_ended,
    lanes,
    leave_idle,
    lines_to_columns,
    wavefront,
)
from msdec.jit import inline, kernel, subroutine, unsigned, wide
from msdec.jit.simd import (
    Lanes,
    convert,
    dealers,
    gather,
    mask_bits,
    minimum,
    reinterpret,
    scatter,
    store,
    where,
)

_FEWEST_LANES = 3  # that are quicker together than one after another

# In lanes, a span is held as the bits of the float32 that has its width. Those are the span, shifted and offset.
_FLOAT_SHIFT, _FLOAT_OFFSET = 23 - FRACTION_BITS, (127 + FRACTION_BITS) << 23

_evens, _odds = dealers(LANES)

Choice = tuple[Lanes, Lanes, Lanes]  # a rank, and where its part of the range begins and ends


class _Decoders(NamedTuple):
    """The state of each payload's decoder.

    Attributes:
        codes: uint32, twice the code's distance above the low end of the range.
        lefts: For each lane, the level to the left of its row.
    """

    codes: np.ndarray
    spans: np.ndarray
    lefts: np.ndarray


def decode_payloads(model: RowModel, planes: Planes, first: int, payloads: Sequence[bytes]) -> int:
    """Fill in the subimages from `first` on, and count the payloads before any that is not exactly one's code."""
    front = wavefront(first, payloads, planes.pitch)
    spans = np.array([WHOLE_RANGE] * len(front.positions), np.int32)
    decoders = _Decoders(front.words[front.positions], spans, np.zeros(LANES, np.int32))
    count = next((index for index, it in enumerate(payloads) if it[-1:] == b"\0"), len(payloads))
    return _decode(model, planes, front, decoders, count)


@kernel
def _decode(model: RowModel, planes: Planes, front: Wavefront, decoders: _Decoders, valid: int) -> int:
    """Decode the first `valid` payloads, and return how many of them are so."""
    for payload in range(len(front.positions)):
        front.positions[payload] += 2
    while not has_ended(front, valid, steps_of(planes)):
        busy = begin_round(front, valid, steps_of(planes), EARLY)
        for index in range(rows_in_step(planes)):
            valid = min(valid, _decode_rows(model, planes, front, decoders, busy, index))
    for payload in range(valid):
        has_more = front.positions[payload] <= front.limits[payload] - SPARE_WORDS
        if has_more or wide(decoders.codes[payload]) >> 1 > KEPT:
            return payload
    return valid


@inline
def _decode_rows(model: RowModel, planes: Planes, front: Wavefront, decoders: _Decoders, busy: int, index: int) -> int:
    """Decode that row of each busy lane's step. Returns the first payload that proves invalid, or a larger number."""
    width, faults, invalid = planes.shapes[0, row_in_step(planes, 0, 0, index)[0], 1], 0, SUBIMAGES
    for lane in range(LANES):
        subimage, plane, row = _place_of(planes, front, lane, index) if lane < busy else (0, 0, -1)
        if row < 0:
            leave_idle(front.lines[lane], width, IDLE)
            continue
        predict_row(model, planes, subimage, plane, row, front.lines[lane])
        decoders.lefts[lane] = left_of_plane(planes, subimage, plane, row)
        if busy < _FEWEST_LANES:
            faults |= _decode_line(model, front, decoders, lane, planes.shapes[subimage, plane, 1]) << lane
    if busy >= _FEWEST_LANES:
        lines_to_columns(front, width)
        faults = _decode_columns(model, front, decoders, width)
        columns_to_lines(front, width)
    for lane in range(busy):
        subimage, plane, row = _place_of(planes, front, lane, index)
        if faults >> lane & 1 or (row >= 0 and not keep_row(model, planes, subimage, plane, row, front.lines[lane])):
            invalid = min(invalid, front.chosen[lane])
    return invalid


@inline
def _place_of(planes: Planes, front: Wavefront, lane: int, index: int) -> tuple[int, int, int]:
    """Return the lane's subimage, plane and row."""
    subimage = front.first + wide(front.chosen[lane])
    plane, row = row_in_step(planes, subimage, wide(front.progress[front.chosen[lane]]) - 1, index)
    return subimage, plane, row


@subroutine
def _decode_line(model: RowModel, front: Wavefront, decoders: _Decoders, lane: int, width: int) -> bool:
    """Returns whether the code left every rank. Spans are in the order of their widths, so it is compared as a span."""
    payload, line, costs = wide(front.chosen[lane]), front.lines[lane], model.costs
    code, span, position = wide(decoders.codes[payload]), wide(decoders.spans[payload]), wide(front.positions[payload])
    subimage, level, heat, mark = front.first + payload, wide(decoders.lefts[lane]), 0, span_of(code >> 1)
    left_weight, limit = wide(model.left_weights[subimage]), wide(front.limits[payload])
    for x in range(width):
        entry, rank = wide(line[x]), 0
        expected = entry + left_weight * level
        start = wide(model.classes[unsigned(context_of(model, subimage, expected, (entry >> 8) + heat))])
        if span - costs[unsigned(start)] > mark:
            span, heat, level = span - costs[unsigned(start)], 0, level_of(model, 0, expected)
        else:
            rank = 1
            while span - costs[unsigned(start + rank)] <= mark:
                rank += 1
            if rank == model.ranks:
                return True
            below, span = narrowed(span, costs, start, rank)
            code, level = code - 2 * below, level_of(model, rank, expected)
            mark, heat = span_of(code >> 1), min(rank, MOST_HEAT)
        if span < LEAST_RANGE:
            code, span = code << 16 | wide(front.words[position]) >> 16, span + WORD_COST
            mark, position = span_of(code >> 1), min(position + 1, limit)
        line[x] = rank << 8 | level
    decoders.codes[payload], decoders.spans[payload], front.positions[payload] = code, span, position
    return False


@subroutine
def _decode_columns(model: RowModel, front: Wavefront, decoders: _Decoders, width: int) -> int:
    """Do as `_decode_line` does, in every lane. Returns a bit for each lane whose code left every rank."""
    chosen, level, faults = lanes(front.chosen, 0), lanes(decoders.lefts, 0), 0
    subimage, heat = minimum(chosen + front.first, SUBIMAGES - 1), level & 0
    code, span = gather(decoders.codes, chosen), (gather(decoders.spans, chosen) << _FLOAT_SHIFT) + _FLOAT_OFFSET
    position, limit = gather(front.positions, chosen), gather(front.limits, chosen)
    left_weight = gather(model.left_weights, subimage)
    for x in range(width):
        entry, word = convert(lanes(front.columns[x], 0), np.int32), gather(front.words, position) >> 16
        expected = entry + left_weight * level
        context, mark = context_of(model, subimage, expected, (entry >> 8) + heat), _as_mark(code)
        choice = _among_first_ranks(reinterpret(gather(model.first_costs, context), np.int32), span, mark)
        if mask_bits(choice[2] <= mark):
            choice = _among_later_ranks(model, context, span, mark, choice)
            faults |= mask_bits(choice[0] == model.ranks)
        rank, below, above = choice[0], reinterpret(choice[1], np.float32), reinterpret(choice[2], np.float32)
        level, heat = level_of(model, rank, expected), minimum(rank, MOST_HEAT)
        store(front.columns[x], 0, convert(rank << 8 | level, np.uint16))
        code -= convert(below, np.uint32) << 1
        span = reinterpret(above - below, np.int32) >> _FLOAT_SHIFT << _FLOAT_SHIFT
        is_low = span < (LEAST_RANGE << _FLOAT_SHIFT) + _FLOAT_OFFSET
        code, span = where(is_low, code << 16 | word, code), where(is_low, span + (WORD_COST << _FLOAT_SHIFT), span)
        position = minimum(position + convert(is_low, np.int32), limit)
    scatter(decoders.codes, chosen, code)
    scatter(decoders.spans, chosen, (span - _FLOAT_OFFSET) >> _FLOAT_SHIFT)
    scatter(front.positions, chosen, position)
    return faults


@inline
def _as_mark(code: Lanes) -> Lanes:
    """Return the distance as a float's bits. A bit far down is cleared, so that rounding cannot carry into a span's."""
    distance = convert(code >> 1, np.int32)
    return reinterpret(convert(distance & (distance >> 16 ^ -1), np.float32), np.int32)


@inline
def _among_first_ranks(costs: Lanes, span: Lanes, mark: Lanes) -> Choice:
    """`costs` has four 16-bit costs for each lane."""
    early, late = _evens(costs, costs), _odds(costs, costs)
    first, second = span - ((early & 0xFFFF) << _FLOAT_SHIFT), span - (early >> 16 << _FLOAT_SHIFT)
    third, fourth = span - ((late & 0xFFFF) << _FLOAT_SHIFT), span - (late >> 16 << _FLOAT_SHIFT)
    choice = _next_rank((span & 0, span & 0, first), first <= mark, second)
    return _next_rank(_next_rank(choice, second <= mark, third), third <= mark, fourth)


@inline
def _among_later_ranks(model: RowModel, context: Lanes, span: Lanes, mark: Lanes, choice: Choice) -> Choice:
    starts = convert(gather(model.classes, context), np.int32)
    for rank in range(4, model.ranks + 1):
        end = span - (convert(gather(model.costs, starts + rank), np.int32) << _FLOAT_SHIFT)
        choice = _next_rank(choice, choice[2] <= mark, end)
        if not mask_bits(choice[2] <= mark):
            break
    return choice


@inline
def _next_rank(choice: Choice, is_beyond: Lanes, end: Lanes) -> Choice:
    rank, below, above = choice
    return rank + convert(is_beyond, np.int32), where(is_beyond, above, below), where(is_beyond, end, above)
