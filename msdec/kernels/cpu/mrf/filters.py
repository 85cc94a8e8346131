"""The responses of a channel's four filters, and their transpose."""

import numpy as np

from msdec.jit import inline
from msdec.jit.simd import Lanes
from msdec.kernels.cpu.mrf.rows import (
    lanes,
)

Four = tuple[Lanes, Lanes, Lanes, Lanes]  # one for each filter, or for each direction


@inline
def differences(lines: tuple[np.ndarray, np.ndarray, np.ndarray], x: int, behind: np.ndarray) -> Four:
    """Along each of `DIRECTIONS`."""
    above, here, below = lines
    own = lanes(here, x)
    return (
        lanes(here, x + 1) - own + behind[0] * (lanes(here, x - 1) - own),
        lanes(below, x) - own + behind[1] * (lanes(above, x) - own),
        lanes(below, x + 1) - own + behind[2] * (lanes(above, x - 1) - own),
        lanes(below, x - 1) - own + behind[3] * (lanes(above, x + 1) - own),
    )


@inline
def mixed(matrix: np.ndarray, values: Four) -> Four:
    return _dot(matrix, 0, values), _dot(matrix, 4, values), _dot(matrix, 8, values), _dot(matrix, 12, values)


@inline
def _dot(matrix: np.ndarray, at: int, values: Four) -> Lanes:
    return matrix[at] * values[0] + matrix[at + 1] * values[1] + matrix[at + 2] * values[2] + matrix[at + 3] * values[3]
