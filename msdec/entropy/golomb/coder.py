"""The `golomb` coder: the paper's Algorithm 1, with the adaptive runs of JPEG-LS.

Bits fill each byte from its least significant end. For M = 3 no sample yields more than 16 bits and each word ends
in a one, which is what keeps the hardware's packer small.
"""

from collections.abc import Sequence

import numpy as np

from msdec.entropy.golomb.model import (
    GolombModel,
    golomb_model,
    level_of,
    predict_inter,
    predict_intra,
    rank_of,
    template,
    texture,
)
from msdec.entropy.subimages import LEFT, TOP, SubimageReader, Subimages
from msdec.format.header import Header, payload_limit, quantiser_of
from msdec.jit import inline, kernel, wide

RUN_BITS = (0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3, 3, 4, 4, 5, 5, 6, 6)  # J of JPEG-LS (A.7.1.2), up to 6
_ESCAPE = 12  # this many zeros stand for "the rank follows in full"
_RUN_INDEX, _RANK_SUM = range(2)  # the adaptive state of a plane


def encode(header: Header, picture: np.ndarray, tables: np.ndarray, count: int) -> list[bytes]:
    frame = Subimages.of(header, picture, tables)
    return [encode_subimage(frame, subimage) for subimage in range(count)]


def reader(header: Header) -> SubimageReader:
    return SubimageReader(header, decode_subimages)


def encode_subimage(frame: Subimages, subimage: int) -> bytes:
    buffer = np.zeros(payload_limit(frame.header, subimage) + 4, np.uint8)
    return buffer[: (_run(frame, subimage, buffer, False) + 7) // 8].tobytes()


def decode_subimages(frame: Subimages, first: int, payloads: Sequence[bytes]) -> int:
    """Fill in the subimages from `first` on, and count the payloads before any that is not exactly one's code."""
    for index, payload in enumerate(payloads):
        if (_run(frame, first + index, np.frombuffer(bytearray(payload), np.uint8), True) + 7) // 8 != len(payload):
            return index
    return len(payloads)


def _run(frame: Subimages, subimage: int, buffer: np.ndarray, decoding: bool) -> int:
    model = golomb_model(quantiser_of(frame.header), subimage, frame.header.table)
    shapes = frame.shapes[subimage]
    return _code_subimage(model, frame.store, shapes, np.zeros((len(shapes), 2), np.int64), buffer, decoding)


@kernel
def _code_subimage(
    model: GolombModel, store: np.ndarray, shapes: np.ndarray, states: np.ndarray, buffer: np.ndarray, decoding: bool
) -> int:
    """Returns the number of bits, or a number past the buffer's end if they are no valid code."""
    position = 0
    for row in range(shapes[0, 0]):
        for plane in range(len(shapes)):
            if row < shapes[plane, 0] and position <= 8 * len(buffer):
                if decoding:
                    position = _decode_row(model, store[plane], row, shapes[plane, 1], states[plane], buffer, position)
                else:
                    position = _encode_row(model, store[plane], row, shapes[plane, 1], states[plane], buffer, position)
    return position


@inline
def _encode_row(
    model: GolombModel, plane: np.ndarray, row: int, columns: int, state: np.ndarray, buffer: np.ndarray, position: int
) -> int:
    samples, running, count = plane[model.subimage], False, 0
    for column in range(columns):
        a, b, c, d, e = template(samples, row, column)
        level, context, run_bits = wide(samples[TOP + row, LEFT + column]), texture(a, b, c, d, e), _run_bits(state)
        running = running or context == 0
        if running and level == b:
            count += 1
            if count == 1 << run_bits or column == columns - 1:
                position = _put(buffer, position, 1, 1)
                _adapt_run(state, count == 1 << run_bits)
                count = 0
            continue
        predicted = _predict(model, plane, row, column, b, context)
        rank = rank_of(level, predicted, model.top)
        if running:
            position = _put(buffer, position, count << 1, 1 + run_bits)
            _adapt_run(state, -1)
            rank -= predicted == b  # the level that broke the run cannot be the run's own
            running, count = False, 0
        position = _put_rank(model, state, buffer, position, rank)
    return position


@inline
def _decode_row(
    model: GolombModel, plane: np.ndarray, row: int, columns: int, state: np.ndarray, buffer: np.ndarray, position: int
) -> int:
    samples, invalid, column = plane[model.subimage], 8 * len(buffer) + 8, 0
    while column < columns:
        a, b, c, d, e = template(samples, row, column)
        context = texture(a, b, c, d, e)
        interrupts = context == 0
        if interrupts:
            end, position = _get_run(state, buffer, position, column, columns)
            if end > columns:
                return invalid
            samples[TOP + row, LEFT + column : LEFT + end] = b
            if end == columns:
                break
            column = end
            a, b, c, d, e = template(samples, row, column)
            context = texture(a, b, c, d, e)
        predicted = _predict(model, plane, row, column, b, context)
        rank, position = _get_rank(model, state, buffer, position)
        rank += interrupts and predicted == b
        if rank > model.top:
            return invalid
        samples[TOP + row, LEFT + column] = level_of(rank, predicted, model.top)
        column += 1
    return position


@inline
def _predict(model: GolombModel, plane: np.ndarray, row: int, column: int, left: int, context: int) -> int:
    return predict_inter(model, plane, row, column) if model.subimage else predict_intra(model, left, context)


@inline
def _run_bits(state: np.ndarray) -> int:
    return RUN_BITS[state[_RUN_INDEX]]


@inline
def _adapt_run(state: np.ndarray, change: int) -> None:
    state[_RUN_INDEX] = max(0, min(state[_RUN_INDEX] + change, len(RUN_BITS) - 1))


@inline
def _get_run(state: np.ndarray, buffer: np.ndarray, position: int, column: int, columns: int) -> tuple[int, int]:
    """Where the run that starts at `column` ends: `columns` at the row's end, and more if the code is invalid."""
    while column < columns:
        run_bits = _run_bits(state)
        if not _get(buffer, position, 1):
            _adapt_run(state, -1)
            column += _get(buffer, position + 1, run_bits)
            return column + (column >= columns), position + 1 + run_bits
        column += 1 << run_bits
        position += 1
        _adapt_run(state, column <= columns)
    return columns, position


@inline
def _golomb_parameter(model: GolombModel, state: np.ndarray) -> int:
    """k, from a running sum of about 16 ranks. It is 0 for M ≤ 3, so hardware needs no such sum."""
    k = 0
    while k < model.bits - 3 and state[_RANK_SUM] > 32 << k:
        k += 1
    return k


@inline
def _put_rank(model: GolombModel, state: np.ndarray, buffer: np.ndarray, position: int, rank: int) -> int:
    k = _golomb_parameter(model, state)
    state[_RANK_SUM] += rank - (state[_RANK_SUM] >> 4)
    if rank >> k >= _ESCAPE:
        return _put(buffer, position + _ESCAPE, rank, model.bits + 1)
    return _put(buffer, position + (rank >> k), (rank & ((1 << k) - 1)) << 1 | 1, 1 + k)


@inline
def _get_rank(model: GolombModel, state: np.ndarray, buffer: np.ndarray, position: int) -> tuple[int, int]:
    k, zeros = _golomb_parameter(model, state), 0
    while zeros < _ESCAPE and not _get(buffer, position + zeros, 1):
        zeros += 1
    if zeros == _ESCAPE:
        rank, length = _get(buffer, position + zeros, model.bits + 1), zeros + model.bits + 1
    else:
        rank, length = zeros << k | _get(buffer, position + zeros + 1, k), zeros + 1 + k
    state[_RANK_SUM] += rank - (state[_RANK_SUM] >> 4)
    return rank, position + length


@inline
def _put(buffer: np.ndarray, position: int, value: int, length: int) -> int:
    """Write up to 8 bits into a zeroed buffer."""
    value <<= position & 7
    buffer[position >> 3] |= value & 255
    buffer[(position >> 3) + 1] |= value >> 8
    return position + length


@inline
def _get(buffer: np.ndarray, position: int, length: int) -> int:
    """Read up to 8 bits; past the end they are zeros."""
    index = position >> 3
    low = wide(buffer[index]) if index < len(buffer) else 0
    high = wide(buffer[index + 1]) if index + 1 < len(buffer) else 0
    return (high << 8 | low) >> (position & 7) & ((1 << length) - 1)
