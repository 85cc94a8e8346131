"""The responses of a channel's four filters."""

import numpy as np

from msdec.jit import inline
from msdec.jit.fixed_point import saturated_sum, scaled
from msdec.jit.simd import Lanes
from msdec.kernels.cpu.lines import lanes

Four = tuple[Lanes, Lanes, Lanes, Lanes]  # one for each filter, or for each direction


@inline
def four(numbers: np.ndarray, at: int) -> tuple:
    """As values, which stay in registers: for all that the compiler knows, any store could change an array."""
    return numbers[at], numbers[at + 1], numbers[at + 2], numbers[at + 3]


@inline
def matrix(numbers: np.ndarray, at: int) -> tuple:
    return four(numbers, at), four(numbers, at + 4), four(numbers, at + 8), four(numbers, at + 12)


@inline
def differences(lines: tuple[np.ndarray, np.ndarray, np.ndarray], x: int, ahead: tuple, behind: tuple) -> Four:
    """Along each of `DIRECTIONS`."""
    above, here, below = lines
    own = lanes(here, x)
    return (
        _difference(lanes(here, x + 1) - own, lanes(here, x - 1) - own, ahead[0], behind[0]),
        _difference(lanes(below, x) - own, lanes(above, x) - own, ahead[1], behind[1]),
        _difference(lanes(below, x + 1) - own, lanes(above, x - 1) - own, ahead[2], behind[2]),
        _difference(lanes(below, x - 1) - own, lanes(above, x + 1) - own, ahead[3], behind[3]),
    )


@inline
def _difference(forwards: Lanes, backwards: Lanes, ahead: float, behind: float) -> Lanes:
    return saturated_sum(scaled(forwards, ahead), scaled(backwards, behind))


@inline
def mixed(rows: tuple, values: Four) -> Four:
    return _dot(rows[0], values), _dot(rows[1], values), _dot(rows[2], values), _dot(rows[3], values)


@inline
def _dot(row: tuple, values: Four) -> Lanes:
    first = saturated_sum(scaled(values[0], row[0]), scaled(values[1], row[1]))
    return saturated_sum(first, saturated_sum(scaled(values[2], row[2]), scaled(values[3], row[3])))
