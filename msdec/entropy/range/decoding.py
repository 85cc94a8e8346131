"""Decoding the `range` coder's payloads. See Note [Wavefront]."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msdec.entropy.range.arithmetic import ADAPTATION, FARTHEST_LEFT, LEAST, WHOLE, code_line
from msdec.entropy.range.model import LEFTS, RANKS, RangeModels
from msdec.entropy.range.predict import IDLE, MEMORY_SHAPE, end_line, keep_row, predict_row, shortest
from msdec.entropy.subimages import LEFT, SAMPLES, TOP, Subimages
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
from msdec.jit import inline, kernel, subroutine, wide
from msdec.jit.aligned import aligned_empty
from msdec.jit.simd import Lanes, clipped, convert, gather, mask_bits, minimum, scatter, store, where

_FEWEST_LANES = 6  # that are quicker together than one after another
_LOW_HALF = (1 << 32) - 1


class _Decoders(NamedTuple):
    """The state of each payload's decoder.

    Attributes:
        values: The code's distance above the low end of the range. These and the `spans` are int64.
        odds: uint16 of shape (planes, payloads + 1, slots).
        pairs: The same as int32, with one axis for each plane.
        memory: For each lane, as `predict_row` takes it.
    """

    values: np.ndarray
    spans: np.ndarray
    odds: np.ndarray
    pairs: np.ndarray
    memory: np.ndarray


class _Registers(NamedTuple):
    """The decoders in the lanes. `words` has the next two words, as `Wavefront.words` does."""

    value: Lanes
    span: Lanes
    position: Lanes
    words: Lanes


def decode_codes(models: RangeModels, frame: Subimages, first: int, payloads: Sequence[bytes]) -> int:
    """Fill in the subimages from `first` on, and count the payloads before any that is not exactly one's code."""
    front = wavefront(first, payloads, frame.pitch)
    values, spans = np.empty((2, len(payloads) + 1), np.int64)
    odds = models.odds.take([first > 0] + [1] * len(payloads), axis=1)
    memory = aligned_empty(LANES, len(odds), frame.pitch // SAMPLES, *MEMORY_SHAPE, dtype=np.int16)
    count = next((index for index, length in enumerate(map(len, payloads)) if length % 2), len(payloads))
    decoders = _Decoders(values, spans, odds, odds.view(np.int32).reshape(len(odds), -1), memory)
    return _decode(models, frame.store, frame.shapes, front, decoders, count)


@kernel
def _decode(
    models: RangeModels, store: np.ndarray, shapes: np.ndarray, front: Wavefront, decoders: _Decoders, valid: int
) -> int:
    """Decode the first `valid` payloads, and return how many of them are so."""
    positions, limits, steps = front.positions, front.limits, shapes[0, 0, 0]
    for payload in range(len(positions)):
        decoders.values[payload] = (
            wide(front.words[positions[payload]]) << 16 | front.words[positions[payload] + 2] >> 16
        )
        decoders.spans[payload] = WHOLE
        positions[payload] += SPARE_WORDS
    while not has_ended(front, valid, steps):
        busy = begin_round(front, valid, steps, 0)
        for plane in range(len(store)):
            _decode_rows(models, store[plane], shapes, front, decoders, busy, plane)
        for payload in front.chosen[:busy]:
            if positions[payload] == limits[payload]:
                valid = min(valid, payload)
    for payload in range(valid):
        if positions[payload] != limits[payload] - 1:  # a decoder reads two words more than its encoder wrote
            return payload
    return valid


@inline
def _decode_rows(
    models: RangeModels,
    levels: np.ndarray,
    shapes: np.ndarray,
    front: Wavefront,
    decoders: _Decoders,
    busy: int,
    plane: int,
) -> None:
    """Decode that plane's row of each busy lane. Lanes cannot multiply a whole range, so a code begins by itself."""
    width, is_together = shapes[0, plane, 1], busy >= _FEWEST_LANES
    for payload in front.chosen[:busy]:
        is_together &= decoders.spans[payload] < WHOLE
    for lane in range(busy):
        subimage, row, columns = _place_of(shapes, front, lane, plane)
        predict_row(models, levels, subimage, plane, row, decoders.memory[lane], front.lines[lane])
        end_line(front.lines[lane], columns)
        if not is_together:
            _decode_line(models, front, decoders, lane, plane, levels[subimage, TOP + row, LEFT : LEFT + columns])
    if is_together:
        for lane in range(busy, LANES):
            leave_idle(front.lines[lane], width, IDLE)
        lines_to_columns(front, width)
        _decode_columns(models, front, decoders, plane, width)
        columns_to_lines(front, width)
    for lane in range(busy):
        subimage, row, columns = _place_of(shapes, front, lane, plane)
        keep_row(models.mask, front.lines[lane], columns, levels[subimage, TOP + row], decoders.memory[lane], plane)


@inline
def _place_of(shapes: np.ndarray, front: Wavefront, lane: int, plane: int) -> tuple[int, int, int]:
    """Return the lane's subimage and row, and how many samples the plane has there."""
    subimage, row = front.first + wide(front.chosen[lane]), wide(front.progress[front.chosen[lane]]) - 1
    return subimage, row, shapes[subimage, plane, 1] if row < shapes[subimage, plane, 0] else 0


@subroutine
def _decode_line(
    models: RangeModels, front: Wavefront, decoders: _Decoders, lane: int, plane: int, samples: np.ndarray
) -> None:
    payload = front.chosen[lane]
    odds, words = decoders.odds[plane, payload], front.words[: front.limits[payload] + 1]
    state = wide(decoders.values[payload]), wide(decoders.spans[payload]), wide(front.positions[payload])
    state = code_line(front.lines[lane], samples, models.top, models.mask >> 6, odds, words, state, True)
    decoders.values[payload], decoders.spans[payload], front.positions[payload] = state


@subroutine
def _decode_columns(models: RangeModels, front: Wavefront, decoders: _Decoders, plane: int, width: int) -> None:
    """Do as `code_line` does, in every lane. Questions are asked two at a time, since their odds lie side by side."""
    chosen, mask, top = lanes(front.chosen, 0), models.mask >> 6, models.top
    pairs, limit = decoders.pairs[plane], gather(front.limits, chosen)
    start = chosen * (decoders.odds.shape[2] // 2)
    value, span, position = (
        gather(decoders.values, chosen),
        gather(decoders.spans, chosen),
        gather(front.positions, chosen),
    )
    level = convert(lanes(front.columns[0], 0) & 255, np.int32) >> 1
    for x in range(width):
        entry = convert(lanes(front.columns[x], 0), np.int32)
        nearest, is_upwards, is_open = (entry & 255) >> 1, (entry & 1) == 1, entry < IDLE
        side = convert(is_upwards, np.int32) * 2 - 1
        steps = clipped(shortest(level - nearest, mask), -FARTHEST_LEFT, FARTHEST_LEFT)
        steps = where(is_upwards, steps, 0 - steps) + FARTHEST_LEFT
        slot = start + (where(is_open, entry >> 8, 0) * LEFTS + steps) * (RANKS // 2)
        unasked, behind, ahead = (entry & 0) + (top + 1), nearest, nearest + side
        for pair in range(top + 1):
            odds, state = gather(pairs, slot), _Registers(value, span, position, gather(front.words, position))
            level = where(is_open, behind & mask, level)
            state, first, is_open, unasked = _ask(state, odds & 0xFFFF, level, top, is_open, unasked)
            level = where(is_open, ahead & mask, level)
            state, second, is_open, unasked = _ask(state, odds >> 16 & 0xFFFF, level, top, is_open, unasked)
            scatter(pairs, slot, second << 16 | first)
            value, span, position = state.value, state.span, minimum(state.position, limit)
            if not mask_bits(is_open):
                break
            behind, ahead, slot = behind - side, ahead + side, slot + int(pair + 1 < RANKS // 2)
        store(front.columns[x], 0, convert(level, np.uint16))
    scatter(decoders.values, chosen, value)
    scatter(decoders.spans, chosen, span)
    scatter(front.positions, chosen, position)


@inline
def _ask(
    state: _Registers, chance: Lanes, level: Lanes, top: int, is_open: Lanes, unasked: Lanes
) -> tuple[_Registers, Lanes, Lanes, Lanes]:
    """Ask the open lanes about `level`. Returns the state, the adapted chance, the lanes still open, and `unasked`."""
    is_possible = is_open & (clipped(level, 0, top) == level)
    unasked -= convert(is_possible, np.int32)
    is_asked = is_possible & (unasked > 0)
    split = (state.span >> 16 & _LOW_HALF) * convert(convert(where(is_asked, chance, 0), np.uint32), np.int64)
    is_yes = state.value < split  # and so never where nothing is asked
    value, span = where(is_yes, state.value, state.value - split), where(is_yes, split, state.span - split)
    is_low = span < LEAST
    value, span = (
        where(is_low, value << 16 | convert(state.words >> 16, np.int64), value),
        where(is_low, span << 16, span),
    )
    state = _Registers(
        value, span, state.position + convert(is_low, np.int32), where(is_low, state.words << 16, state.words)
    )
    change = where(is_yes, (65536 - chance) >> ADAPTATION, 0 - (chance >> ADAPTATION))
    return state, chance + where(is_asked, change, 0), (is_open & (unasked > 0)) ^ is_yes, unasked
