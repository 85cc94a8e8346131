"""The `micro` coder's arithmetic code, which needs no multiplier.

The range is a small floating-point number, which is nearly its own logarithm. So subtracting a cost multiplies the
range by a probability. Rank 0 has the bottom of the range, and coding it is that one subtraction.
"""

from collections.abc import Sequence

import numpy as np

from msdec.entropy.micro.model import FRACTION_BITS, ONE_BIT
from msdec.entropy.wavefront import joined
from msdec.jit import inline, unsigned, wide

KEPT_BITS = 15  # of the range's low end, when a word goes out
KEPT = (1 << KEPT_BITS) - 1
_FLOAT64_OFFSET = (1023 + FRACTION_BITS) << FRACTION_BITS


@inline
def width_of(span: int) -> int:
    """Return the whole number that the floating-point `span` stands for."""
    return (ONE_BIT + (span & (ONE_BIT - 1))) << (span >> FRACTION_BITS)


@inline
def span_of(width: int) -> int:
    """Round `width` down to a span: the top bits of a float64 are just that. Under 2¹² the result is negative."""
    return (wide(np.float64(width).view(np.int64)) >> (52 - FRACTION_BITS)) - _FLOAT64_OFFSET


@inline
def narrowed(span: int, costs: np.ndarray, start: int, rank: int) -> tuple[int, int]:
    """Return how far up the range the part for `rank` starts, and that part's span. Its costs are from `start` on."""
    if rank == 0:
        return 0, span - costs[unsigned(start)]
    below = width_of(span - costs[unsigned(start + rank - 1)])
    return below, span_of(width_of(span - costs[unsigned(start + rank)]) - below)


def payload_of(words: Sequence[int] | np.ndarray) -> bytes:
    """Join a code's 17-bit words. Final zeros are dropped."""
    return joined(words).rstrip(b"\0")
