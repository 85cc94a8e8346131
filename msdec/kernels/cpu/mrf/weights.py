"""`terms.weights`, a row at a time."""

import numpy as np

from msdec.jit import inline, prefer_wide_vectors
from msdec.jit.simd import store, where
from msdec.kernels.cpu.mrf.filters import differences, mixed
from msdec.kernels.cpu.mrf.rows import (
    GUIDE,
    LANES,
    ONE,
    PAD,
    WEIGHTS,
    RowConstants,
    RowScratch,
    lanes,
)
from msdec.reconstruct.mrf.prior import FILTERS


@inline
def find_contrasts(
    scratch: RowScratch, y: int, height: int, width: int, constants: RowConstants, gains: np.ndarray
) -> None:
    prefer_wide_vectors()
    ring, squares = scratch.ring, scratch.spare
    above, here, below = ring[(y - 1) % len(ring)], ring[y % len(ring)], ring[(y + 1) % len(ring)]
    for channel in range(len(here)):
        lines = above[channel, GUIDE], here[channel, GUIDE], below[channel, GUIDE]
        for x in range(PAD, PAD + width, LANES):
            responses = mixed(constants.filters[channel], differences(lines, x, constants.behind[channel]))
            for index in range(FILTERS):
                square = responses[index] * responses[index]
                store(squares[channel, index], x, where(lanes(gains[index], x) > 0, square, 0))
    for channel in range(len(here)):
        for index in range(FILTERS):
            fits, sensitivities = _fits(y, height, constants, index), constants.sensitivities[channel, index]
            for x in range(PAD, PAD + width, LANES):
                contrast = sensitivities[0] * lanes(squares[0, index], x)
                if len(here) == 3:
                    contrast += sensitivities[1] * lanes(squares[1, index], x)
                    contrast += sensitivities[2] * lanes(squares[2, index], x)
                store(scratch.contrasts[y % 3, channel, index], x, fits * contrast)


@inline
def weigh(scratch: RowScratch, y: int, height: int, width: int, constants: RowConstants, gains: np.ndarray) -> None:
    prefer_wide_vectors()
    row, down = scratch.ring[y % len(scratch.ring)], scratch.spare[0, 0]
    above, here, below = scratch.contrasts[(y - 1) % 3], scratch.contrasts[y % 3], scratch.contrasts[(y + 1) % 3]
    for channel in range(len(row)):
        for index in range(FILTERS):
            side, strength = constants.pooling[channel, index], constants.strengths[channel, index]
            middle, strength = ONE - side - side, strength * _fits(y, height, constants, index)
            for x in range(PAD, PAD + width, LANES):
                outer = lanes(above[channel, index], x) + lanes(below[channel, index], x)
                store(down, x, middle * lanes(here[channel, index], x) + side * outer)
            for x in range(PAD, PAD + width, LANES):
                contrast = middle * lanes(down, x) + side * (lanes(down, x - 1) + lanes(down, x + 1))
                full = strength * lanes(gains[index], x)
                weight = where(contrast < 1, full, 0) if constants.is_papers else full / (1 + contrast)
                store(row[channel, WEIGHTS + index], x, weight)


@inline
def _fits(y: int, height: int, constants: RowConstants, index: int) -> np.float32:
    """1 if a filter on row `y` stays within the picture's rows, and else 0."""
    return np.float32(constants.rows_reached[index, 0] <= y < height - constants.rows_reached[index, 1])
