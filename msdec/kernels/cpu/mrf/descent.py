"""The pass down the picture."""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from msdec.jit import clear, copy, inline, kernel
from msdec.jit.aligned import aligned_empty
from msdec.kernels.cpu.bounds import Bounds, new_bounds, take_bounds
from msdec.kernels.cpu.flat import RING, FlatStep, finish_rows, flat_step
from msdec.kernels.cpu.heuristic import as_array, intersect_row
from msdec.kernels.cpu.lines import MID_GREY, PAD, TICKS, pitch_for
from msdec.kernels.cpu.mrf.constants import Numbers, gain_lines, numbers_for
from msdec.kernels.cpu.mrf.rows import AHEAD, LINES, load_channel, take_result, to_opponents
from msdec.kernels.cpu.mrf.step import add_data_term, move, pull
from msdec.kernels.cpu.mrf.weights import find_contrasts, find_responses, weigh
from msdec.kernels.cpu.planes import samples
from msdec.reconstruct.heuristic import heuristic, neighbours
from msdec.reconstruct.mrf.field import Field
from msdec.reconstruct.mrf.prior import FILTERS
from msdec.reconstruct.mrf.terms import as_descended
from msdec.reconstruct.observation import Observation
from msdec.reconstruct.operations import Operations

TYPES = (np.int16, np.float32)  # in the order in which they are tried
_NO_BYTES, _NO_FLOATS = np.empty(0, np.uint8), np.empty(0, np.float32)
_GREY_VALUE = np.float32(1 / TICKS)


class _Ends(NamedTuple):
    """What goes into the pass and what comes out, for all pictures. Each array has one axis.

    Attributes:
        starts: The heuristic pictures. If it is empty, the pass finds them, by the `offsets`.
        pixels: The finished pictures, unless it is empty.
        estimates: Otherwise where the descents end, in grey values.
    """

    lows: np.ndarray
    highs: np.ndarray
    starts: np.ndarray
    offsets: np.ndarray
    pixels: np.ndarray
    estimates: np.ndarray


class _Scratch(NamedTuple):
    """Lines that start on a cache line.

    Attributes:
        ring: Shape (rows, C, LINES, pitch).
        carried: For each step that is under way, shape (steps, C, 2, pitch).
        along: For one row, shape (C, 4, pitch).
        contrasts: float32 of shape (4, C, 4, pitch).
    """

    ring: np.ndarray
    carried: np.ndarray
    along: np.ndarray
    contrasts: np.ndarray


def descend(seen: Observation, start: Tensor, field: Field) -> Tensor:
    estimates = aligned_empty(start.numel())
    _solve(as_descended(seen, field), field, samples(start), _NO_BYTES, estimates)
    return torch.from_numpy(estimates.reshape(start.shape))


def solve_mrf(seen: Observation, field: Field, operations: Operations) -> Tensor:
    starts = _NO_BYTES if seen.complete else samples(heuristic(seen, operations.intersect))
    pixels = np.empty(seen.low.shape, np.uint8)
    _solve(seen, field, starts, pixels.reshape(-1), _NO_FLOATS)
    return torch.from_numpy(pixels)


def _solve(seen: Observation, field: Field, starts: np.ndarray, pixels: np.ndarray, estimates: np.ndarray) -> None:
    """See Note [One kernel, two types]."""
    quantiser, channels, (height, width) = seen.quantiser, field.kind.channels, seen.low.shape[2:]
    ends = _Ends(samples(seen.low), samples(seen.high), starts, _neighbours(quantiser.block), pixels, estimates)
    bounds, gains = new_bounds(channels, height, width), gain_lines(field, width)
    for dtype in TYPES:
        if numbers := numbers_for(field, seen.subimages, quantiser.step, dtype):
            scratch = _new_scratch(min(len(numbers.schedule), height // 2 + 1), channels, pitch_for(width), dtype)
            if _descend(ends, numbers, gains, bounds, scratch, flat_step(quantiser, channels, width, dtype)):
                return


@cache
def _neighbours(block: int) -> np.ndarray:
    return as_array(neighbours(block))


def _new_scratch(under_way: int, channels: int, pitch: int, dtype: type) -> _Scratch:
    rows = 2 * under_way + 3
    lines = aligned_empty(rows * LINES + 2 * under_way + FILTERS, channels * pitch, dtype=dtype)
    return _Scratch(
        lines[: rows * LINES].reshape(rows, channels, LINES, pitch),
        lines[rows * LINES : -FILTERS].reshape(under_way, channels, 2, pitch),
        lines[-FILTERS:].reshape(channels, FILTERS, pitch),
        aligned_empty(4, channels, FILTERS, pitch),
    )


@kernel
def _descend(
    ends: _Ends, numbers: Numbers, gains: np.ndarray, bounds: Bounds, scratch: _Scratch, flat: FlatStep
) -> bool:
    """Returns False if int16 has not sufficed. Rows just outside the picture hold leftovers, and have no weights."""
    channels, height, width = len(numbers.filters), bounds.height, bounds.width
    ring, contrasts, lag = scratch.ring, scratch.contrasts, 2 * len(numbers.schedule) + 1
    for first in range(0, len(ends.lows), channels * height * width):
        take_bounds(ends.lows[first:], ends.highs[first:], channels, bounds)
        clear(ring)
        clear(scratch.carried)
        clear(scratch.along)
        clear(contrasts)
        for front in range(height + lag):
            if front < height:
                _load_row(ends, first, bounds, front, numbers, flat.bytes_[0], ring[front % len(ring)])
            if 0 < front <= height + 1:
                y = front - 1
                find_responses(ring, y, width, numbers, scratch.along)
                find_contrasts(scratch.along, y, height, width, numbers, gains[y % len(gains)], contrasts[y % 3])
            if 1 < front <= height + 2:
                y = front - 2
                weigh(contrasts, y, height, width, numbers, gains[y % len(gains)], ring[y % len(ring)])
            is_in_range = _take_steps(front, height, width, numbers, scratch)
            if not is_in_range and ring.itemsize == 2:
                return False
            if front >= lag:
                _store_row(ring[(front - lag) % len(ring)], front - lag, bounds, flat, ends, first)
    return True


@inline
def _load_row(
    ends: _Ends, first: int, bounds: Bounds, y: int, numbers: Numbers, line: np.ndarray, row: np.ndarray
) -> None:
    for channel in range(len(row)):
        if len(ends.starts):
            copy(ends.starts, first + (channel * bounds.height + y) * bounds.width, line, PAD, bounds.width)
        else:
            intersect_row(bounds, channel, y, ends.offsets, line[PAD:])
        load_channel(bounds, channel, y, line, numbers, row[channel])
    if len(row) == 3:
        to_opponents(row, bounds.width)


@inline
def _take_steps(front: int, height: int, width: int, numbers: Numbers, scratch: _Scratch) -> bool:
    """Advance each step that is under way by a row. Passing the row below the picture empties its carried lines."""
    ring, along, is_in_range = scratch.ring, scratch.along[0], True
    for step in range(max(front - height - 1, 0) // 2, min(front // 2, len(numbers.schedule))):
        y, carried = front - 2 - 2 * step, scratch.carried[step % len(scratch.carried)]
        above, here, below = ring[(y - 1) % len(ring)], ring[y % len(ring)], ring[(y + 1) % len(ring)]
        is_in_range &= add_data_term(above, carried, numbers, width)
        for channel in range(len(here)):
            own, lines = numbers.filters[channel], (above[channel, AHEAD], here[channel, AHEAD], below[channel, AHEAD])
            pull(lines, here[channel], own, numbers.mixes, along, width)
            is_in_range &= move(above[channel], along, carried[channel], own, numbers.schedule[step], channel, width)
    return is_in_range


@inline
def _store_row(row: np.ndarray, y: int, bounds: Bounds, flat: FlatStep, ends: _Ends, first: int) -> None:
    take_result(row, bounds.width, flat.estimates, y % RING)
    for channel in range(len(row)):
        plane = first + channel * bounds.height * bounds.width
        if len(ends.pixels):
            finish_rows(bounds, channel, y, flat, ends.pixels[plane:])
            continue
        ticks, target = flat.estimates[channel, y % RING, PAD:], ends.estimates[plane + y * bounds.width :]
        for x in range(bounds.width):
            target[x] = np.float32(ticks[x]) * _GREY_VALUE + np.float32(MID_GREY / TICKS)
