"""The `range` coder: adaptive binary arithmetic coding of "is it this level?", from the likeliest level outwards.

One set of functions runs in both directions, so the encoder and the decoder cannot drift apart.
"""

import numpy as np

from msdec.format.header import payload_limit, quantiser_of, subimage_shapes
from msdec.format.range_model import (
    BASE,
    CONTEXT,
    LINES,
    NEAREST,
    RANKS,
    SIDE,
    RangeModel,
    left_context,
    predict_row,
    range_model,
    remember_row,
)
from msdec.format.subimages import LEFT, RIGHT, TOP, Subimages
from msdec.jit import inline, kernel, wide

_WHOLE, _LEAST = 1 << 48, 1 << 32  # the range stays between these, and moves by 16-bit words
_ADAPTATION = 7  # a probability moves by 1/128 of the way towards each outcome
_LOOKAHEAD = 4  # bytes by which a decoder reads ahead of what the encoder had written

# The low end of the range when encoding, or the code's distance above it when decoding; the range; the byte position.
State = tuple[int, int, int]


def encode(frame: Subimages, subimage: int) -> bytes:
    buffer = np.empty(payload_limit(frame.header, subimage), np.uint8)
    if (length := _run(frame, subimage, buffer, False)) < len(buffer):
        return buffer[:length].tobytes()
    return b"".join(samples.tobytes() for samples in frame.samples(subimage))


def decode(frame: Subimages, subimage: int, payload: bytes) -> bool:
    """Fill in the subimage, and say whether the payload was exactly one subimage's code."""
    buffer = np.frombuffer(bytearray(payload), np.uint8)
    if len(buffer) < payload_limit(frame.header, subimage):
        return _run(frame, subimage, buffer, True) == len(buffer)
    if buffer.max(initial=0) > quantiser_of(frame.header).top:
        return False
    for samples in frame.samples(subimage):
        samples[...], buffer = buffer[: samples.size].reshape(samples.shape), buffer[samples.size :]
    return True


def _run(frame: Subimages, subimage: int, buffer: np.ndarray, decoding: bool) -> int:
    header = frame.header
    model = range_model(quantiser_of(header), header.layout, subimage, header.table)
    shapes = np.array(subimage_shapes(header, subimage), np.int64)
    scratch = np.zeros((len(shapes), LINES, frame.store.shape[-1]), np.int32)
    return (_decode if decoding else _encode)(model, frame.store, shapes, model.odds.copy(), scratch, buffer)


@kernel
def _encode(
    model: RangeModel, store: np.ndarray, shapes: np.ndarray, odds: np.ndarray, scratch: np.ndarray, buffer: np.ndarray
) -> int:
    """Returns the code's length, or at least the buffer's if it does not fit."""
    low, _, position = _code_rows(model, store, shapes, odds, scratch, buffer, (0, _WHOLE, 0), False)
    _put_word(buffer, position, (low + _LEAST - 1) >> 32)  # followed by zeros, this lies inside the range
    return position + 2


@kernel
def _decode(
    model: RangeModel, store: np.ndarray, shapes: np.ndarray, odds: np.ndarray, scratch: np.ndarray, buffer: np.ndarray
) -> int:
    """Returns the length that the code should have had."""
    code = _get_word(buffer, 0) << 32 | _get_word(buffer, 2) << 16 | _get_word(buffer, 4)
    return _code_rows(model, store, shapes, odds, scratch, buffer, (code, _WHOLE, 6), True)[2] - _LOOKAHEAD


@inline
def _code_rows(
    model: RangeModel,
    store: np.ndarray,
    shapes: np.ndarray,
    odds: np.ndarray,
    scratch: np.ndarray,
    buffer: np.ndarray,
    state: State,
    decoding: bool,
) -> State:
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
        found, state = _code_answer(nearest[x] == levels[x], odds, contexts[x], buffer, state, decoding)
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
