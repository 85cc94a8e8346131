"""The `heuristic` method: intersect each pixel's interval with its neighbours' (Eq. 7)."""

from collections.abc import Callable
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.format.settings import BLOCKS, Overflow, Quantiser
from msdec.reconstruct.interpolate import fill_missing
from msdec.reconstruct.observation import Observation

Offsets = tuple[tuple[int, int], ...]
Intersect = Callable[[Observation, Offsets], Tensor]

MARGIN = 2  # pixels; as far as any offset reaches


def reach(quantiser: Quantiser) -> int:
    """Return how many pixels away an interval can change the picture, through the interpolation of missing ones."""
    return quantiser.block + MARGIN


def _window(block: int, nearest_first: bool) -> Offsets:
    span = range(-1, max(block, 3) - 1)
    offsets = [(dy, dx) for dy in span for dx in span if dy or dx]
    return tuple(sorted(offsets, key=lambda it: it[0] ** 2 + it[1] ** 2) if nearest_first else offsets)


_WINDOWS = {(block, order): _window(block, order) for block in BLOCKS for order in (True, False)}


def neighbours(block: int, nearest_first: bool = True) -> Offsets:
    """Offsets (dy, dx) in the smallest window with every shift and all eight neighbours; else in reading order."""
    return _WINDOWS[block, nearest_first]


def intersect(seen: Observation, offsets: Offsets) -> Tensor:
    """The middle of each running intersection, uint8 (B, C, H, W). A neighbour that would empty it is skipped."""
    height, width = seen.low.shape[-2:]
    low, high = seen.low, seen.high
    lows, highs = F.pad(low, (MARGIN,) * 4, value=0), F.pad(high, (MARGIN,) * 4, value=255)
    for dy, dx in offsets:
        window = ..., slice(MARGIN + dy, MARGIN + dy + height), slice(MARGIN + dx, MARGIN + dx + width)
        new_low, new_high = torch.maximum(low, lows[window]), torch.minimum(high, highs[window])
        meets = new_low <= new_high
        low, high = new_low.where(meets, low), new_high.where(meets, high)
    return high - (high - low).detach() // 2


def heuristic(seen: Observation, intersect: Intersect = intersect, *, nearest_first: bool = True) -> Tensor:
    """The heuristic picture, uint8 (B, C, H, W), from which `fast` and `mrf` start. Missing pixels are interpolated."""
    picture = intersect(seen, neighbours(seen.quantiser.block, nearest_first))
    return picture if seen.complete else seen.project(fill_missing(picture.float(), seen))


def papers_heuristic(seen: Observation, intersect: Intersect = intersect) -> Tensor:
    """The `heuristic` method: the baseline of the paper's Table III, with its weaknesses.

    It takes the neighbours in reading order, and every interval to be Δ wide (Eq. 6), which under `clamp` loses the
    highlights (Fig. 3).
    """
    if seen.quantiser.overflow is Overflow.CLAMP:
        narrowed = seen.low + (seen.high - seen.low).clamp(max=seen.quantiser.step - 1)
        seen = replace(seen, high=narrowed.where(seen.received, seen.high))
    return heuristic(seen, intersect, nearest_first=False)
