"""The last step of `fast` and `mrf`: take the shift pattern out of flat regions, and project.

Centres differ from subimage to subimage even where the scene is flat, and smoothing only weakens that pattern.
What is left shows in a sky as lines or as a fine grid. The mean of an N×N window holds every shift once, so has none.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.format.settings import Quantiser
from msdec.reconstruct.observation import Observation
from msdec.reconstruct.windows import around, holds_window, pooled

# In grey values. A flat region's mean is often halfway between two, where float noise would draw a grid.
TIE_BREAK = 1 / 128


def margins(block: int) -> tuple[int, int]:
    """How far before and after a pixel the test for flatness looks: one pixel beyond the N×N window."""
    return (block - 1) // 2 + 1, block // 2 + 1


def reach(quantiser: Quantiser) -> int:
    return max(margins(quantiser.block))


def slack(quantiser: Quantiser) -> int:
    """Grey values by which intervals may miss each other in a region that counts as flat: a little noise or slope."""
    return quantiser.step // 8


def finish(seen: Observation, estimate: Tensor) -> Tensor:
    """The uint8 picture for a float32 estimate, both (B, C, H, W)."""
    return seen.project(evened(seen, estimate))


def evened(seen: Observation, estimate: Tensor) -> Tensor:
    """The estimate, with the mean of an N×N window wherever the intervals around it have a value in common."""
    block = seen.quantiser.block
    if min(estimate.shape[-2:]) < block:
        return estimate
    low, room_above = (
        pooled(F.pad(bound, margins(block) * 2), torch.maximum, block + 2).int()
        for bound in (seen.low, 255 - seen.high)
    )
    is_flat = (low + room_above <= 255 + slack(seen.quantiser)) & holds_window(estimate, block, seen.extents)
    mean = around(estimate, torch.add, block, seen.extents) / block**2 + TIE_BREAK
    return mean.where(is_flat, estimate)
