"""`Joiner.forward`, a row at a time, so that the network's activations never leave the cache.

A first pass pools the features over the cells. PyTorch convolves those, and a second pass finishes each row. It works
the features out again, which is quicker than keeping them.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from msdec.jit import inline, kernel, prefer_wide_vectors, simd
from msdec.jit.aligned import aligned_zeros
from msdec.jit.simd import Lanes, maximum, minimum, store
from msdec.reconstruct.sequence.joiner import BLOCK, CANDIDATES, HIDDEN, INPUTS, LARGEST_INPUT, WIDTH, Joiner, Planes

_LANES = 16
_TOGETHER = 4  # outputs of a layer that share each load of an input
_OUTPUTS = 12  # of the head, rounded up to a multiple of `_TOGETHER`
_NO_FLOOR = -1e30

_load, _fill = simd.loader(_LANES), simd.filler(np.float32, _LANES)


class _Layer(NamedTuple):
    """`outputs` = `weights` @ inputs + `starts`, along one row of pixels."""

    weights: np.ndarray
    starts: np.ndarray
    outputs: np.ndarray


class _Rows(NamedTuple):
    """Scratch for one row. The last axis of each array is padded to whole vectors."""

    columns: np.ndarray  # sums over three rows of what the box filters take, from one pixel before the row's start
    offsets: np.ndarray  # the network's inputs in grey values, as far as they are not hidden
    inputs: np.ndarray
    stem: _Layer
    mix: _Layer
    head: _Layer


def join(joiner: Joiner, memory: Tensor, frame: Planes, bits: int) -> Tensor:
    count, _, height, width = memory.shape
    if width < _LANES:
        return joiner(memory, frame, bits)
    rows, step = _scratch(joiner, bits, width), np.float32(2 ** (8 - bits))
    before = np.ascontiguousarray(memory.numpy())
    alone, low, high = (np.ascontiguousarray(it.numpy()[:, 0]) for it in frame)
    cells = np.empty((count, WIDTH, height // BLOCK, width // BLOCK), np.float32)
    after = np.empty_like(before)
    for index in range(count):
        _pool(before[index], (alone[index], low[index], high[index]), step, rows, cells[index])
    context = joiner.context(torch.from_numpy(cells)).contiguous().numpy()
    for index in range(count):
        _finish(before[index], (alone[index], low[index], high[index]), step, rows, context[index], after[index])
    return torch.from_numpy(after)


def _scratch(joiner: Joiner, bits: int, width: int) -> _Rows:
    padded = width + -width % _LANES

    def layer(weights: Tensor, biases: Tensor, outputs: int) -> _Layer:
        made = _Layer(aligned_zeros(outputs, weights.shape[1]), *aligned_zeros(2, outputs, padded))
        made.weights[: len(weights)] = weights.numpy()
        made.starts[: len(biases)] = biases.numpy().reshape(-1, 1)
        return made

    return _Rows(
        aligned_zeros(3, padded + _LANES),
        aligned_zeros(INPUTS, padded),
        aligned_zeros(INPUTS, padded),
        layer(joiner.stem.weight, joiner.biases[joiner.bits.index(bits)], WIDTH),
        layer(joiner.blocks["mix"].get_parameter("weight"), torch.empty(0), WIDTH),
        layer(joiner.head.weight, joiner.head.bias, _OUTPUTS),
    )


@kernel
def _pool(memory: np.ndarray, frame: tuple, step: np.float32, rows: _Rows, cells: np.ndarray) -> None:
    prefer_wide_vectors()
    features, sums = rows.stem.outputs, rows.mix.outputs
    for y in range(memory.shape[1]):
        _features(memory, frame, y, step, rows)
        for channel in range(WIDTH):
            for x in range(0, sums.shape[1], _LANES):
                earlier = _load(sums[channel], x) if y % BLOCK else _fill(0)
                store(sums[channel], x, earlier + _load(features[channel], x))
            if y % BLOCK == BLOCK - 1:
                line, means = sums[channel], cells[channel, y // BLOCK]
                for x in range(len(means)):
                    means[x] = (line[3 * x] + line[3 * x + 1] + line[3 * x + 2]) * np.float32(1 / BLOCK**2)


@kernel
def _finish(
    memory: np.ndarray, frame: tuple, step: np.float32, rows: _Rows, context: np.ndarray, after: np.ndarray
) -> None:
    prefer_wide_vectors()
    for y in range(memory.shape[1]):
        if y % BLOCK == 0:
            for channel in range(WIDTH):
                line, cells = rows.mix.starts[channel], context[channel, y // BLOCK]
                for x in range(len(cells)):
                    line[3 * x] = line[3 * x + 1] = line[3 * x + 2] = cells[x]
        _features(memory, frame, y, step, rows)
        _apply(rows.mix, rows.stem.outputs, 0.0)
        _apply(rows.head, rows.mix.outputs, _NO_FLOOR)
        _remember(frame, y, step, rows, after)


@inline
def _features(memory: np.ndarray, frame: tuple, y: int, step: np.float32, rows: _Rows) -> None:
    """Leave row `y` in `rows.offsets`, `rows.inputs` and `rows.stem.outputs`. Its last vector overlaps the others."""
    _sum_columns(memory, frame, y, rows.columns)
    width, offsets = memory.shape[2], rows.offsets
    for start in range(0, width, _LANES):
        x = min(start, width - _LANES)
        alone, low, high = _load(frame[0][y], x), _load(frame[1][y], x), _load(frame[2][y], x)
        estimate, received = _load(memory[0, y], x), minimum(low - high + 255, 1)
        least, most = _within(_load(memory[1, y], x), low, high), _within(_load(memory[2, y], x), low, high)
        lacking = maximum(low - high + _fill(step - 1), 0)
        centre = (low + high - lacking) * 0.5 + minimum(low, 1) * lacking
        store(offsets[0], x, estimate - alone)
        store(offsets[1], x, (least + most) * 0.5 - alone)
        store(offsets[2], x, (centre - alone) * received)
        store(offsets[3], x, _mean_across(rows.columns[0], x))
        store(offsets[4], x, _mean_across(rows.columns[2], x) - alone)
        store(offsets[5], x, least - alone)
        store(offsets[6], x, most - alone)
        store(offsets[7], x, _mean_across(rows.columns[1], x))
        store(offsets[8], x, estimate - _within(estimate, low, high))
        for channel in range(9):
            scaled = _load(offsets[channel], x) * _fill(4 / step)
            store(rows.inputs[channel], x, simd.clipped(scaled, -LARGEST_INPUT, LARGEST_INPUT))
        store(rows.inputs[9], x, received)
        for channel in range(HIDDEN):
            store(rows.inputs[10 + channel], x, _load(memory[3 + channel, y], x))
    _apply(rows.stem, rows.inputs, 0.0)


@inline
def _sum_columns(memory: np.ndarray, frame: tuple, y: int, columns: np.ndarray) -> None:
    height, width = memory.shape[1:]
    for start in range(0, width, _LANES):
        x = min(start, width - _LANES)
        estimates = middles = alones = _fill(0)
        for near in range(y - 1, y + 2):
            row = min(max(near, 0), height - 1)
            alone, low, high = _load(frame[0][row], x), _load(frame[1][row], x), _load(frame[2][row], x)
            ends = _within(_load(memory[1, row], x), low, high) + _within(_load(memory[2, row], x), low, high)
            estimates = estimates + (_load(memory[0, row], x) - alone)
            middles = middles + (ends * 0.5 - alone)
            alones = alones + alone
        store(columns[0], x + 1, estimates)
        store(columns[1], x + 1, middles)
        store(columns[2], x + 1, alones)
    for index in range(3):
        columns[index, 0], columns[index, width + 1] = columns[index, 1], columns[index, width]


@inline
def _apply(layer: _Layer, inputs: np.ndarray, floor: float) -> None:
    weights, starts, outputs = layer
    for x in range(0, inputs.shape[1], _LANES):
        for at in range(0, len(weights), _TOGETHER):
            first, second = _load(starts[at], x), _load(starts[at + 1], x)
            third, fourth = _load(starts[at + 2], x), _load(starts[at + 3], x)
            for index in range(len(inputs)):
                values = _load(inputs[index], x)
                first = first + values * _fill(weights[at, index])
                second = second + values * _fill(weights[at + 1, index])
                third = third + values * _fill(weights[at + 2, index])
                fourth = fourth + values * _fill(weights[at + 3, index])
            store(outputs[at], x, maximum(first, _fill(floor)))
            store(outputs[at + 1], x, maximum(second, _fill(floor)))
            store(outputs[at + 2], x, maximum(third, _fill(floor)))
            store(outputs[at + 3], x, maximum(fourth, _fill(floor)))


@inline
def _remember(frame: tuple, y: int, step: np.float32, rows: _Rows, after: np.ndarray) -> None:
    width, offsets, outputs, unit = after.shape[2], rows.offsets, rows.head.outputs, _fill(step / 4)
    for start in range(0, width, _LANES):
        x = min(start, width - _LANES)
        alone, low, high = _load(frame[0][y], x), _load(frame[1][y], x), _load(frame[2][y], x)
        result = alone + _load(outputs[CANDIDATES], x) * unit + _sigmoid(_load(outputs[0], x)) * _load(offsets[0], x)
        for index in range(1, CANDIDATES):
            result = result + _load(outputs[index], x) * _load(offsets[index], x)
        doubt = _load(outputs[CANDIDATES + 1], x)
        slack = doubt * doubt * unit
        store(after[0, y], x, _within(result, maximum(low - unit, 0), minimum(high + unit, 255)))
        store(after[1, y], x, maximum(alone + _load(offsets[5], x) - slack, low - 1))
        store(after[2, y], x, minimum(alone + _load(offsets[6], x) + slack, high + 1))
        for index in range(HIDDEN):
            store(after[3 + index, y], x, simd.clipped(_load(outputs[CANDIDATES + 2 + index], x), -1, 1))


@inline
def _within(values: Lanes, least: Lanes, most: Lanes) -> Lanes:
    return minimum(maximum(values, least), most)


@inline
def _mean_across(columns: np.ndarray, x: int) -> Lanes:
    return (_load(columns, x) + _load(columns, x + 1) + _load(columns, x + 2)) * (1 / 9)


@inline
def _sigmoid(values: Lanes) -> Lanes:
    """Go by the Padé approximant [7/6] of tanh, which leaves an error below 5e-5."""
    half = simd.clipped(values * 0.5, -4.97, 4.97)
    square = half * half
    above = ((square + 378) * square + 17325) * square + 135135
    below = ((square * 28 + 3150) * square + 62370) * square + 135135
    return half * above / below * 0.5 + 0.5
