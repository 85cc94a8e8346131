"""`terms.weights`, a row at a time. Contrasts span too wide a range for int16, so they are always float32."""

import numpy as np

from msdec.jit import inline, prefer_wide_vectors, wide
from msdec.jit.simd import Lanes, convert, store, where
from msdec.kernels.cpu.lines import LANES, PAD, lanes
from msdec.kernels.cpu.mrf.constants import (
    AHEAD_TAP,
    BEHIND_TAP,
    MIX,
    POOLING,
    ROWS_ABOVE,
    ROWS_BELOW,
    SENSITIVITY,
    STRENGTH,
    Numbers,
)
from msdec.kernels.cpu.mrf.filters import differences, four, matrix, mixed
from msdec.kernels.cpu.mrf.rows import GUIDE, WEIGHTS
from msdec.reconstruct.mrf.prior import FILTERS

_ONE = np.float32(1)


@inline
def find_responses(ring: np.ndarray, y: int, width: int, numbers: Numbers, responses: np.ndarray) -> None:
    """Fill in those of row `y` of the heuristic picture, shape (C, 4, pitch)."""
    prefer_wide_vectors()
    above, here, below = ring[(y - 1) % len(ring)], ring[y % len(ring)], ring[(y + 1) % len(ring)]
    for channel in range(len(here)):
        own, lines = numbers.filters[channel], (above[channel, GUIDE], here[channel, GUIDE], below[channel, GUIDE])
        ahead, behind, mix = four(own, AHEAD_TAP), four(own, BEHIND_TAP), matrix(own, MIX)
        for x in range(PAD, PAD + width, LANES):
            values = differences(lines, x, ahead, behind)
            if numbers.mixes:
                values = mixed(mix, values)
            for index in range(FILTERS):
                store(responses[channel, index], x, values[index])


@inline
def find_contrasts(
    responses: np.ndarray, y: int, height: int, width: int, numbers: Numbers, gains: np.ndarray, contrasts: np.ndarray
) -> None:
    """Turn the responses of row `y` into its contrasts. Those are zero where a filter reaches out of the picture."""
    prefer_wide_vectors()
    for index in range(FILTERS):
        fits, gain = _fits(y, height, numbers.weighing[0, index]), gains[index]
        if len(responses) == 1:
            sensitivity = fits * numbers.weighing[0, index, SENSITIVITY]
            for x in range(PAD, PAD + width, LANES):
                store(contrasts[0, index], x, sensitivity * _square(responses[0, index], gain, x))
            continue
        weighing = numbers.weighing[:, index]
        rows = _three(weighing[0], fits), _three(weighing[1], fits), _three(weighing[2], fits)
        for x in range(PAD, PAD + width, LANES):
            first, second = _square(responses[0, index], gain, x), _square(responses[1, index], gain, x)
            third = _square(responses[2, index], gain, x)
            for channel in range(3):
                row = rows[channel]
                store(contrasts[channel, index], x, row[0] * first + row[1] * second + row[2] * third)


@inline
def _three(weighing: np.ndarray, fits: np.float32) -> tuple:
    return fits * weighing[SENSITIVITY], fits * weighing[SENSITIVITY + 1], fits * weighing[SENSITIVITY + 2]


@inline
def _square(responses: np.ndarray, gains: np.ndarray, x: int) -> Lanes:
    response = convert(lanes(responses, x), np.float32)
    return where(lanes(gains, x) > 0, response * response, 0)


@inline
def weigh(
    contrasts: np.ndarray, y: int, height: int, width: int, numbers: Numbers, gains: np.ndarray, row: np.ndarray
) -> None:
    """Fill in the weights of row `y`. `contrasts` is a ring of three rows, and then one of scratch."""
    prefer_wide_vectors()
    above, here, below, down = contrasts[(y - 1) % 3], contrasts[y % 3], contrasts[(y + 1) % 3], contrasts[3, 0, 0]
    for channel in range(len(row)):
        for index in range(FILTERS):
            own, line = numbers.weighing[channel, index], here[channel, index]
            side, strength = own[POOLING], own[STRENGTH] * _fits(y, height, own)
            middle = _ONE - side - side
            for x in range(PAD, PAD + width if side else 0, LANES):
                outer = lanes(above[channel, index], x) + lanes(below[channel, index], x)
                store(down, x, middle * lanes(line, x) + side * outer)
            for x in range(PAD, PAD + width, LANES):
                if side:
                    contrast = middle * lanes(down, x) + side * (lanes(down, x - 1) + lanes(down, x + 1))
                else:
                    contrast = lanes(line, x)
                full = strength * lanes(gains[index], x)
                weight = where(contrast < 1, full, 0) if numbers.is_papers else full / (1 + contrast)
                store(row[channel, WEIGHTS + index], x, convert(weight, row.dtype.type))


@inline
def _fits(y: int, height: int, weighing: np.ndarray) -> np.float32:
    """1 if a filter on row `y` stays within the picture's rows, and else 0."""
    return np.float32(wide(weighing[ROWS_ABOVE]) <= y < height - wide(weighing[ROWS_BELOW]))
