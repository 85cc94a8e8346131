"""All the MRF's steps in one pass down the picture.

Step s runs one row behind step s − 1, so only a ring of `steps + 2` rows is ever in float, and it stays in the cache.
Each pair of neighbours is visited once: its pull goes to the upper pixel now, and is handed down for the lower.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from msdec.format.settings import Quantiser
from msdec.jit import inline, kernel, prefer_wide_vectors
from msdec.jit.aligned import aligned_zeros
from msdec.jit.simd import Lanes, loader, maximum, minimum, store
from msdec.kernels.cpu.observation import bin_of
from msdec.kernels.cpu.planes import planes, shaped_as
from msdec.reconstruct.mrf import DIRECTIONS, plan_descent, shift_weight, smoothness
from msdec.reconstruct.mrf_params import MrfParams
from msdec.reconstruct.observation import Observation, shift_map

# The lines of one row of the ring. Pixel x is at index x + _PAD, with zeros on both sides.
_X, _AHEAD, _CORE_FIRST, _CORE_LAST, _CENTRE, _WEIGHTS = range(6)
_EAST, _SOUTH, _SOUTH_EAST, _SOUTH_WEST = range(4)  # as in DIRECTIONS
_PAD = 16  # floats in a cache line; aligned lines make the steps a quarter faster
_ZERO, _HALF, _FAR = np.float32(0), np.float32(0.5), np.float32(1e4)

_lanes = loader(_PAD)


class _Constants(NamedTuple):
    """A `Descent` in float32, with the rate multiplied into the slope and the bends."""

    reach: np.float32
    threshold: np.float32
    huber: np.float32
    slope: np.float32
    knots: tuple[np.float32, ...]
    bends: tuple[np.float32, ...]


def descend(seen: Observation, start: Tensor, params: MrfParams) -> Tensor:
    height, width = start.shape[-2:]
    constants, momenta, pattern = _prepare(seen.quantiser, seen.subimages, params)
    weights = pattern.take(np.arange(width) % len(pattern), axis=2)
    weights[:, (_EAST, _SOUTH_EAST), -1] = weights[:, _SOUTH_WEST, 0] = 0
    result = np.empty((start.numel() // (height * width), height, width), np.float32)
    ring = _lines((min(params.steps, height) + 2, _WEIGHTS + 4), width)
    pulls = _lines((4,), width)
    handed_down = _lines((params.steps,), width)
    for low, high, picture, out in zip(planes(seen.low), planes(seen.high), planes(start), result, strict=True):
        _descend(low, high, picture, constants, momenta, weights, ring, pulls, handed_down, out)
    return shaped_as(result, start)


def _lines(shape: tuple[int, ...], width: int) -> np.ndarray:
    """Zeroed lines for `width` pixels and their padding, each starting on a cache line."""
    return aligned_zeros(*shape, (width // _PAD + 3) * _PAD)


@lru_cache(maxsize=64)
def _prepare(quantiser: Quantiser, subimages: int, params: MrfParams) -> tuple[_Constants, np.ndarray, np.ndarray]:
    """The constants, the momenta, and rate·γλν/huber for each direction from each pixel of the pattern, (N, 4, N)."""
    plan = plan_descent(quantiser, params)
    rate = plan.rate(subimages)
    scalars = np.array([quantiser.step - 1, params.threshold, params.huber, rate * plan.slope], np.float32)
    knots, bends = np.array([plan.knots, np.multiply(plan.bends, rate)], np.float32)
    block = quantiser.block
    shifts = shift_map(quantiser, torch.empty(block + 1, 3 * block, device="cpu"))
    weights = np.empty((block, 4, block), np.float32)
    for index, (dy, dx) in enumerate(DIRECTIONS):
        first = block + min(dx, 0)  # the middle of three patterns, whose pixels have every neighbour
        weights[:, index] = shift_weight(shifts, (dy, dx), params).numpy()[:block, first : first + block]
    weights *= rate * smoothness(quantiser, subimages, params) / params.huber
    return _Constants._make([*scalars, tuple(knots), tuple(bends)]), np.array(plan.momenta, np.float32), weights


@kernel
def _descend(
    low: np.ndarray,
    high: np.ndarray,
    start: np.ndarray,
    constants: _Constants,
    momenta: np.ndarray,
    weights: np.ndarray,
    ring: np.ndarray,
    pulls: np.ndarray,
    handed_down: np.ndarray,
    result: np.ndarray,
) -> None:
    height, width = start.shape
    steps = len(momenta)
    size = len(ring)
    _load(low[0], high[0], start[0], constants.reach, ring[0])
    for front in range(height + steps):
        if front < height:
            row, below = ring[front % size], ring[(front + 1) % size]
            if front + 1 < height:
                _load(low[front + 1], high[front + 1], start[front + 1], constants.reach, below)
            _weigh(row, below, weights[front % len(weights)], constants.threshold, front + 1 == height)
        for step in range(max(front - height + 1, 0), min(front + 1, steps)):
            row, below = ring[(front - step) % size], ring[(front - step + 1) % size]
            _pull(row, below, constants.huber, pulls, width)
            _advance(row, pulls, handed_down[step], constants, momenta[step], width)
        if front >= steps:
            finished, out = ring[(front - steps) % size, _X], result[front - steps]
            for x in range(width):
                out[x] = finished[x + _PAD]


@inline
def _load(low: np.ndarray, high: np.ndarray, start: np.ndarray, reach: np.float32, row: np.ndarray) -> None:
    """Bring a row into the ring. A missing pixel gets a core so wide that its data term never pulls."""
    for x in range(len(start)):
        row[_X, x + _PAD] = row[_AHEAD, x + _PAD] = start[x]
    for x in range(len(start)):
        first, last = bin_of(np.float32(low[x]), np.float32(high[x]), reach)
        guess = np.float32(start[x])
        missing = last - first == 255
        row[_CORE_FIRST, x + _PAD] = -_FAR if missing else first + reach * _HALF
        row[_CORE_LAST, x + _PAD] = _FAR if missing else last - reach * _HALF
        row[_CENTRE, x + _PAD] = guess if missing else (first + last) * _HALF


@inline
def _weigh(row: np.ndarray, below: np.ndarray, weights: np.ndarray, threshold: np.float32, is_last: bool) -> None:
    """Apply μ."""
    centres = row[_CENTRE]
    for index in range(4):
        dy, dx = DIRECTIONS[index]
        others = (below if dy else row)[_CENTRE, _PAD + dx :]
        limit = _ZERO if dy and is_last else threshold
        source, target = weights[index], row[_WEIGHTS + index]
        for x in range(len(source)):
            weight = source[x]
            target[x + _PAD] = weight if abs(centres[x + _PAD] - others[x]) < limit else _ZERO


@inline
def _clamp(values: Lanes, bound: np.float32) -> Lanes:
    return maximum(minimum(values, bound), -bound)


@inline
def _pull(row: np.ndarray, below: np.ndarray, huber: np.float32, pulls: np.ndarray, width: int) -> None:
    """Past the last pixel every weight is zero, so a line's last vector can be whole."""
    prefer_wide_vectors()
    for x in range(_PAD, _PAD + width, _PAD):
        here = _lanes(row[_AHEAD], x)
        for index in range(4):
            dy, dx = DIRECTIONS[index]
            other = _lanes((below if dy else row)[_AHEAD], x + dx)
            store(pulls[index], x, _lanes(row[_WEIGHTS + index], x) * _clamp(here - other, huber))


@inline
def _advance(
    row: np.ndarray, pulls: np.ndarray, handed_down: np.ndarray, constants: _Constants, momentum: np.float32, width: int
) -> None:
    prefer_wide_vectors()
    east, south_east, south_west = pulls[_EAST], pulls[_SOUTH_EAST], pulls[_SOUTH_WEST]
    for x in range(_PAD, _PAD + width, _PAD):
        ahead, south = _lanes(row[_AHEAD], x), _lanes(pulls[_SOUTH], x)
        offset = ahead - maximum(minimum(ahead, _lanes(row[_CORE_LAST], x)), _lanes(row[_CORE_FIRST], x))
        move = constants.slope * offset + (_lanes(east, x) - _lanes(east, x - 1)) + (south - _lanes(handed_down, x))
        move += _lanes(south_east, x) + _lanes(south_west, x)
        for index in range(len(constants.knots)):
            move -= constants.bends[index] * _clamp(offset, constants.knots[index])
        store(handed_down, x, south + _lanes(south_east, x - 1) + _lanes(south_west, x + 1))
        moved = ahead - move
        store(row[_AHEAD], x, moved + momentum * (moved - _lanes(row[_X], x)))
        store(row[_X], x, moved)
