"""One step of the descent, for one row."""

import numpy as np

from msdec.jit import inline, prefer_wide_vectors
from msdec.jit.simd import Lanes, clipped, maximum, minimum, store
from msdec.kernels.cpu.mrf.filters import differences, mixed
from msdec.kernels.cpu.mrf.rows import (
    AHEAD,
    CORE_FIRST,
    CORE_LAST,
    FAR,
    LANES,
    NEAR,
    ONE,
    PAD,
    WEIGHTS,
    RowConstants,
    X,
    colours,
    lanes,
    load_three,
    opponents,
    store_three,
)
from msdec.reconstruct.mrf.prior import FILTERS


@inline
def add_data_term(row: np.ndarray, carried: np.ndarray, constants: RowConstants, width: int) -> None:
    prefer_wide_vectors()
    if len(row) == 1:
        lines, near = row[0], carried[0, NEAR]
        for x in range(PAD, PAD + width, LANES):
            store(near, x, lanes(near, x) + _slope(lanes(lines[AHEAD], x), lines, x, constants))
        return
    for x in range(PAD, PAD + width, LANES):
        red, green, blue = colours(load_three(row, AHEAD, x))
        slopes = (
            _slope(red, row[0], x, constants),
            _slope(green, row[1], x, constants),
            _slope(blue, row[2], x, constants),
        )
        forces, near = opponents(slopes), load_three(carried, NEAR, x)
        store_three(carried, NEAR, x, (near[0] + forces[0], near[1] + forces[1], near[2] + forces[2]))


@inline
def _slope(values: Lanes, lines: np.ndarray, x: int, constants: RowConstants) -> Lanes:
    offset = values - minimum(maximum(values, lanes(lines[CORE_FIRST], x)), lanes(lines[CORE_LAST], x))
    slope = constants.steepest * offset
    for index in range(len(constants.knots)):
        slope -= constants.bends[index] * clamp(offset, constants.knots[index])
    return slope


@inline
def pull(
    above: np.ndarray,
    here: np.ndarray,
    below: np.ndarray,
    constants: RowConstants,
    channel: int,
    along: np.ndarray,
    width: int,
) -> None:
    """What the filters of one row ask of its difference `along` each direction.

    Past the last pixel every weight is zero, so a line's last vector can be whole.
    """
    prefer_wide_vectors()
    lines = above[AHEAD], here[AHEAD], below[AHEAD]
    for x in range(PAD, PAD + width, LANES):
        responses = mixed(constants.filters[channel], differences(lines, x, constants.behind[channel]))
        pulls = (
            lanes(here[WEIGHTS], x) * clamp(responses[0], ONE),
            lanes(here[WEIGHTS + 1], x) * clamp(responses[1], ONE),
            lanes(here[WEIGHTS + 2], x) * clamp(responses[2], ONE),
            lanes(here[WEIGHTS + 3], x) * clamp(responses[3], ONE),
        )
        asked = mixed(constants.transposed[channel], pulls)
        for index in range(FILTERS):
            store(along[index], x, asked[index])


@inline
def move(
    row: np.ndarray,
    along: np.ndarray,
    carried: np.ndarray,
    constants: RowConstants,
    channel: int,
    step: int,
    width: int,
) -> None:
    """Take a step in `row`, which lies above that of `along`."""
    prefer_wide_vectors()
    east, south, south_east, south_west = along[0], along[1], along[2], along[3]
    rate, momentum = constants.rates[channel, step], constants.momenta[step]
    behind = _four(constants.behind[channel])
    for x in range(PAD, PAD + width, LANES):
        down, right, left = lanes(south, x), lanes(south_east, x), lanes(south_west, x)
        gradient = lanes(carried[NEAR], x) + behind[1] * down
        gradient += behind[2] * lanes(south_east, x + 1) + behind[3] * lanes(south_west, x - 1)
        near = lanes(carried[FAR], x) + lanes(east, x - 1) + behind[0] * lanes(east, x + 1)
        near = near - (1 + behind[0]) * lanes(east, x) - (1 + behind[1]) * down
        store(carried[NEAR], x, near - (1 + behind[2]) * right - (1 + behind[3]) * left)
        store(carried[FAR], x, down + lanes(south_east, x - 1) + lanes(south_west, x + 1))
        moved = lanes(row[AHEAD], x) - rate * gradient
        store(row[AHEAD], x, moved + momentum * (moved - lanes(row[X], x)))
        store(row[X], x, moved)


@inline
def _four(numbers: np.ndarray) -> tuple[np.float32, ...]:
    """As values, which stay in registers: for all that the compiler knows, any store could change an array."""
    return numbers[0], numbers[1], numbers[2], numbers[3]


@inline
def clamp(values: Lanes, bound: np.float32) -> Lanes:
    return clipped(values, -bound, bound)
