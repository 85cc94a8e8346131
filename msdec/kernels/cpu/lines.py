"""Lines of samples in *ticks*, for the kernels that are written once and run in int16 or in float32.

A tick is 1/32 of a grey value, and ticks count from mid-grey. In int16 that leaves room for four times the range.
"""

import numpy as np

from msdec.jit import inline, simd
from msdec.jit.simd import Lanes

TICK_BITS = 5
TICKS = 1 << TICK_BITS  # to a grey value
MID_GREY = 128 * TICKS

LANES = simd.REGISTER_BYTES // 2
PAD = 32  # pixel x is at index x + PAD of a line. That starts a cache line, and aligned lines are a quarter faster

lanes = simd.loader(LANES)


def pitch_for(width: int) -> int:
    """Return the length of a line. It is an odd number of cache lines, so that lines do not compete for the cache."""
    return (width // PAD + 4 | 1) * PAD


@inline
def in_ticks(grey_values: Lanes, like: np.ndarray) -> Lanes:
    """Return them in the type of a line."""
    return simd.convert(grey_values, like.dtype.type) * TICKS - MID_GREY
