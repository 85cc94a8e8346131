"""The `range` coder: adaptive binary arithmetic coding of "is it this level?", from the likeliest level outwards.

One set of functions runs in both directions, so the encoder and the decoder cannot drift apart.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from msdec.entropy.range.model import (
    BASE,
    CONTEXT,
    LINES,
    NEAREST,
    RANKS,
    SIDE,
    RangeModel,
    RangeModels,
    left_context,
    model_of,
    predict_row,
    range_models,
    remember_row,
)
from msdec.entropy.subimages import LEFT, RIGHT, TOP, SubimageReader, Subimages
from msdec.format.header import Header, payload_limit, quantiser_of
from msdec.jit import clear, inline, kernel, wide

_WHOLE, _LEAST = 1 << 48, 1 << 32  # the range stays between these, and moves by 16-bit words
_ADAPTATION = 7  # a probability moves by 1/128 of the way towards each outcome
_LOOKAHEAD = 4  # bytes by which a decoder reads ahead of what the encoder had written

# The low end of the range when encoding, or the code's distance above it when decoding; the range; the byte position.
State = tuple[int, int, int]


class _Work(NamedTuple):
    """A frame as the kernels take it, with room for the adapting probabilities and for the model's lines."""

    models: RangeModels
    store: np.ndarray
    shapes: np.ndarray
    odds: np.ndarray
    scratch: np.ndarray


def _work(frame: Subimages) -> _Work:
    models = range_models(quantiser_of(frame.header), frame.header.layout, frame.header.table)
    scratch = np.empty((len(frame.store), LINES, frame.store.shape[-1]), np.int32)
    return _Work(models, frame.store, frame.shapes, np.empty_like(models.odds[0]), scratch)


def encode(header: Header, picture: np.ndarray, tables: np.ndarray, count: int) -> list[bytes]:
    frame = Subimages.of(header, picture, tables)
    return [encode_subimage(frame, subimage) for subimage in range(count)]


def reader(header: Header) -> SubimageReader:
    return SubimageReader(header, decode_subimages)


def encode_subimage(frame: Subimages, subimage: int) -> bytes:
    buffer = np.empty(payload_limit(frame.header, subimage), np.uint8)
    if (length := _encode(_work(frame), subimage, buffer)) < len(buffer):
        return buffer[:length].tobytes()
    return b"".join(samples.tobytes() for samples in frame.samples(subimage))


def decode_subimages(frame: Subimages, first: int, payloads: Sequence[bytes]) -> int:
    """Fill in the subimages from `first` on, and count the payloads before any that is not exactly one's code.

    It is one call of a kernel: taking the GIL back after each subimage cost two threads a tenth of their time.
    """
    bounds = np.array(list(accumulate(map(len, payloads), initial=0)), np.int64)
    return _decode(_work(frame), first, np.frombuffer(bytearray().join(payloads), np.uint8), bounds)


@kernel
def _encode(work: _Work, subimage: int, buffer: np.ndarray) -> int:
    """Returns the code's length, or at least the buffer's if it does not fit."""
    low, _, position = _code_rows(work, subimage, buffer, (0, _WHOLE, 0), False)
    _put_word(buffer, position, (low + _LEAST - 1) >> 32)  # followed by zeros, this lies inside the range
    return position + 2


@kernel
def _decode(work: _Work, first: int, payloads: np.ndarray, bounds: np.ndarray) -> int:
    for index in range(len(bounds) - 1):
        subimage, buffer, samples = first + index, payloads[bounds[index] : bounds[index + 1]], 0
        for plane in range(len(work.store)):
            samples += work.shapes[subimage, plane, 0] * work.shapes[subimage, plane, 1]
        if len(buffer) < samples:
            code = _get_word(buffer, 0) << 32 | _get_word(buffer, 2) << 16 | _get_word(buffer, 4)
            length = _code_rows(work, subimage, buffer, (code, _WHOLE, 6), True)[2] - _LOOKAHEAD
        else:
            length = _copy_stored(work, subimage, buffer)
        if length != len(buffer):
            return index
    return len(bounds) - 1


@inline
def _copy_stored(work: _Work, subimage: int, buffer: np.ndarray) -> int:
    """Take one level from each byte. Returns how many came before any impossible one."""
    position = 0
    for plane in range(len(work.store)):
        for row in range(work.shapes[subimage, plane, 0]):
            for column in range(work.shapes[subimage, plane, 1]):
                if buffer[position] > work.models.top:
                    return position
                work.store[plane, subimage, TOP + row, LEFT + column] = buffer[position]
                position += 1
    return position


@inline
def _code_rows(work: _Work, subimage: int, buffer: np.ndarray, state: State, decoding: bool) -> State:
    model, store, shapes = model_of(work.models, subimage), work.store, work.shapes[subimage]
    odds, scratch = work.odds, work.scratch
    clear(scratch)
    for plane in range(len(odds)):
        for slot in range(odds.shape[1]):
            odds[plane, slot] = model.odds[plane, slot]
    for row in range(shapes[0, 0]):
        for plane in range(len(shapes)):
            predict_row(model, store, plane, row, scratch)
            levels, columns = (
                store[plane, model.subimage, TOP + row, LEFT:],
                shapes[plane, 1] if row < shapes[plane, 0] else 0,
            )
            state = _code_row(model, levels[:columns], odds[plane], scratch[plane], buffer, state, decoding)
            if plane + 1 < len(shapes):
                remember_row(model, levels, scratch[plane], len(levels) - RIGHT)
        if state[2] > len(buffer) + _LOOKAHEAD:
            break
    return state


@inline
def _code_row(
    model: RangeModel,
    levels: np.ndarray,
    odds: np.ndarray,
    lines: np.ndarray,
    buffer: np.ndarray,
    state: State,
    decoding: bool,
) -> State:
    """For each sample, ask about the level that holds the expected position, and if it is not that, look further."""
    nearest, sides, bases, contexts, mask = lines[NEAREST], lines[SIDE], lines[BASE], lines[CONTEXT], model.mask >> 6
    if decoding:
        for x in range(len(levels)):
            levels[x] = nearest[x]
    for x in range(len(levels)):
        found, state = _code_answer(nearest[x] == levels[x], odds, wide(contexts[x]), buffer, state, decoding)
        if not found:
            level, state = _code_miss(
                model, wide(levels[x]), nearest[x], sides[x], contexts[x], odds, buffer, state, decoding
            )
            if decoding:
                levels[x] = level
            contexts[x + 1] = bases[x + 1] + left_context(level, nearest[x + 1], sides[x + 1], mask)
    return state


@inline
def _code_miss(
    model: RangeModel,
    truth: int,
    nearest: int,
    side: int,
    context: int,
    odds: np.ndarray,
    buffer: np.ndarray,
    state: State,
    decoding: bool,
) -> tuple[int, State]:
    """Ask about the levels on either side of `nearest` in turn, `side` first. The last one left needs no question."""
    rank, unasked, side = 0, model.top, wide(side)
    while True:
        rank += 1
        candidate, side = (nearest + side * ((rank + 1) >> 1)) & (model.mask >> 6), -side
        if 0 <= candidate <= model.top:
            unasked -= 1
            if unasked == 0:
                return candidate, state
            slot = context + (rank if rank < RANKS else RANKS - 2 + (rank & 1))
            found, state = _code_answer(candidate == truth, odds, slot, buffer, state, decoding)
            if found:
                return candidate, state


@inline
def _code_answer(
    yes: bool, odds: np.ndarray, slot: int, buffer: np.ndarray, state: State, decoding: bool
) -> tuple[bool, State]:
    """Code one answer, and learn from it. When decoding, `yes` is ignored and the answer comes from the buffer."""
    value, span, position = state
    chance = wide(odds[np.uint64(slot)])
    split = (span >> 16) * chance
    if decoding:
        yes = value < split
    if yes:
        span, chance = split, chance + ((65536 - chance) >> _ADAPTATION)
    else:
        value, span, chance = (
            value - split if decoding else value + split,
            span - split,
            chance - (chance >> _ADAPTATION),
        )
    odds[np.uint64(slot)] = chance
    if span < _LEAST:
        if decoding:
            value = (value & (_LEAST - 1)) << 16 | _get_word(buffer, position)
        else:
            _put_word(buffer, position, value >> 32)
            value = (value & (_LEAST - 1)) << 16
        span, position = span << 16, position + 2
    return yes, (value, span, position)


@inline
def _put_word(buffer: np.ndarray, position: int, word: int) -> None:
    """Write 16 bits, and add any carry above them to the bytes already written. Past the end, write nothing."""
    index = position + 1
    if index < len(buffer):
        buffer[position] = buffer[index] = 0
        while word and index >= 0:
            word += wide(buffer[index])
            buffer[index] = word & 255
            word >>= 8
            index -= 1


@inline
def _get_word(buffer: np.ndarray, position: int) -> int:
    return wide(buffer[position]) << 8 | wide(buffer[position + 1]) if position + 1 < len(buffer) else 0
