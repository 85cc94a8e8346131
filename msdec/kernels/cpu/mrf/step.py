"""One step of the descent, for one row."""

import numpy as np

from msdec.jit import inline, prefer_wide_vectors
from msdec.jit.fixed_point import saturated_difference, saturated_sum, scaled
from msdec.jit.simd import Lanes, absolute, clipped, mask_bits, maximum, store
from msdec.kernels.cpu.lines import LANES, PAD, lanes
from msdec.kernels.cpu.mrf.constants import (
    AHEAD_TAP,
    BEHIND_TAP,
    BENDS,
    BOOST,
    KNOTS,
    LIMIT,
    MIX,
    MOST_OFFSET,
    MOST_VALUE,
    STEEPEST,
    STRETCH,
    UNMIX,
    Numbers,
)
from msdec.kernels.cpu.mrf.filters import differences, four, matrix, mixed
from msdec.kernels.cpu.mrf.rows import (
    AHEAD,
    CORE_FIRST,
    CORE_LAST,
    WEIGHTS,
    X,
    colours,
    load_three,
    opponents,
    store_three,
    times,
)
from msdec.reconstruct.mrf.prior import FILTERS

NEAR, FAR = range(2)  # a step's carried lines: the gradient so far of the row that it evaluated last, and of the next


@inline
def add_data_term(row: np.ndarray, carried: np.ndarray, numbers: Numbers, width: int) -> bool:
    """Returns whether every sample is near enough to its interval for int16."""
    prefer_wide_vectors()
    others = numbers.others
    slope = others[STRETCH], others[STEEPEST], four(others, KNOTS), four(others, BENDS)
    farthest = lanes(carried[0, NEAR], 0)  # zeros
    for x in range(PAD, PAD + width, LANES):
        if len(row) == 1:
            force, farthest = _force(lanes(row[0, AHEAD], x), row[0], x, slope, farthest)
            store(carried[0, NEAR], x, lanes(carried[0, NEAR], x) + force)
        else:
            red, green, blue = colours(load_three(row, AHEAD, x))
            red, farthest = _force(red, row[0], x, slope, farthest)
            green, farthest = _force(green, row[1], x, slope, farthest)
            blue, farthest = _force(blue, row[2], x, slope, farthest)
            forces, near = opponents((red, green, blue)), load_three(carried, NEAR, x)
            store_three(carried, NEAR, x, (near[0] + forces[0], near[1] + forces[1], near[2] + forces[2]))
    return mask_bits(farthest > others[MOST_OFFSET]) == 0


@inline
def _force(values: Lanes, lines: np.ndarray, x: int, slope: tuple, farthest: Lanes) -> tuple[Lanes, Lanes]:
    """Return `Slope.at` each value's offset from its core, and the `farthest` offsets so far."""
    stretch, steepest, knots, bends = slope
    offset = values - clipped(values, lanes(lines[CORE_FIRST], x), lanes(lines[CORE_LAST], x))
    stretched = offset * stretch
    force = scaled(stretched, steepest) - scaled(clipped(stretched, -knots[0], knots[0]), bends[0])
    force -= scaled(clipped(stretched, -knots[1], knots[1]), bends[1])
    force -= scaled(clipped(stretched, -knots[2], knots[2]), bends[2])
    return force, maximum(farthest, absolute(offset))


@inline
def pull(
    lines: tuple[np.ndarray, np.ndarray, np.ndarray],
    here: np.ndarray,
    own: np.ndarray,
    mixes: bool,
    along: np.ndarray,
    width: int,
) -> None:
    """Find what the filters of one row ask of its difference `along` each direction. `own` is their channel's numbers.

    Past the last pixel every weight is zero, so a line's last vector can be whole.
    """
    prefer_wide_vectors()
    ahead, behind, limits, boosts = four(own, AHEAD_TAP), four(own, BEHIND_TAP), four(own, LIMIT), four(own, BOOST)
    mix, unmix = matrix(own, MIX), matrix(own, UNMIX)
    for x in range(PAD, PAD + width, LANES):
        responses = differences(lines, x, ahead, behind)
        if mixes:
            responses = mixed(mix, responses)
        pulls = (
            _pull_of(responses[0], limits[0], boosts[0], lanes(here[WEIGHTS], x)),
            _pull_of(responses[1], limits[1], boosts[1], lanes(here[WEIGHTS + 1], x)),
            _pull_of(responses[2], limits[2], boosts[2], lanes(here[WEIGHTS + 2], x)),
            _pull_of(responses[3], limits[3], boosts[3], lanes(here[WEIGHTS + 3], x)),
        )
        if mixes:
            pulls = mixed(unmix, pulls)
        for index in range(FILTERS):
            store(along[index], x, pulls[index])


@inline
def _pull_of(response: Lanes, limit: float, boost: float, weight: Lanes) -> Lanes:
    return scaled(clipped(response, -limit, limit) * boost, weight)


@inline
def move(
    row: np.ndarray, along: np.ndarray, carried: np.ndarray, own: np.ndarray, step: np.ndarray, channel: int, width: int
) -> bool:
    """Take a step in `row`, which lies above that of `along`. Returns whether every value stays in range for int16.

    Each pull is rounded in the same way for the pixel that gains it and the one that loses it, so that none is lost.
    """
    prefer_wide_vectors()
    east, south, south_east, south_west = along[0], along[1], along[2], along[3]
    ahead, behind, rate, momentum = four(own, AHEAD_TAP), four(own, BEHIND_TAP), step[2 + channel], (step[0], step[1])
    largest = lanes(carried[NEAR], 0)  # zeros
    for x in range(PAD, PAD + width, LANES):
        upwards, downwards = scaled(lanes(south, x), behind[1]), scaled(lanes(south, x), ahead[1])
        gradient = lanes(carried[NEAR], x) + upwards
        gradient += scaled(lanes(south_east, x + 1), behind[2]) + scaled(lanes(south_west, x - 1), behind[3])
        lost = upwards + downwards + _both(lanes(east, x), ahead[0], behind[0])
        lost += _both(lanes(south_east, x), ahead[2], behind[2]) + _both(lanes(south_west, x), ahead[3], behind[3])
        sideways = scaled(lanes(east, x - 1), ahead[0]) + scaled(lanes(east, x + 1), behind[0])
        store(carried[NEAR], x, lanes(carried[FAR], x) + sideways - lost)
        downwards += scaled(lanes(south_east, x - 1), ahead[2]) + scaled(lanes(south_west, x + 1), ahead[3])
        store(carried[FAR], x, downwards)
        moved = saturated_difference(lanes(row[AHEAD], x), scaled(gradient, rate))
        further = saturated_sum(moved, times(moved - lanes(row[X], x), *momentum))
        store(row[AHEAD], x, further)
        store(row[X], x, moved)
        largest = maximum(largest, absolute(maximum(further, -MOST_VALUE - 1)))
    return mask_bits(largest > MOST_VALUE) == 0


@inline
def _both(pull: Lanes, ahead: float, behind: float) -> Lanes:
    return scaled(pull, ahead) + scaled(pull, behind)
