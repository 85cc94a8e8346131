"""The `heuristic` method: intersect each pixel's interval with its neighbours' (Eq. 7)."""

from functools import cache
from typing import TYPE_CHECKING

import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.decoder.interpolate import fill_missing
from msdec.decoder.observation import Observation

if TYPE_CHECKING:
    from msdec.decoder.operations import Operations


@cache
def neighbours(block: int) -> tuple[tuple[int, int], ...]:
    """Offsets (dy, dx), nearest first, in the smallest window that holds every shift and all eight neighbours."""
    span = range(-1, max(block, 3) - 1)
    return tuple(sorted(((dy, dx) for dy in span for dx in span if dy or dx), key=lambda it: it[0] ** 2 + it[1] ** 2))


def intersect(seen: Observation) -> Tensor:
    """The middle of each running intersection, uint8 (B, C, H, W). A neighbour that would empty it is skipped."""
    height, width = seen.low.shape[-2:]
    low, high = seen.low, seen.high
    lows, highs = F.pad(low, (2, 2, 2, 2), value=0), F.pad(high, (2, 2, 2, 2), value=255)
    for dy, dx in neighbours(seen.quantiser.block):
        window = ..., slice(2 + dy, 2 + dy + height), slice(2 + dx, 2 + dx + width)
        new_low, new_high = torch.maximum(low, lows[window]), torch.minimum(high, highs[window])
        meets = new_low <= new_high
        low, high = new_low.where(meets, low), new_high.where(meets, high)
    return high - (high - low) // 2


def heuristic(seen: Observation, operations: "Operations") -> Tensor:
    """The heuristic picture, uint8 (B, C, H, W). Pixels that have not arrived are interpolated."""
    picture = operations.intersect(seen)
    return picture if seen.complete else seen.project(fill_missing(picture.float(), seen))
