"""Telling screenshots, captions and drawings from photographs, by the intervals alone.

On crisp text the MRF often beats a small network: it pools the pixels of one colour, however hard the edge beside
them. So the shipped refiners share the work with it, and most of all where a picture is drawn.

The sign of a drawing is in its tiles, the N×N cells of the shift pattern. Each is either exactly like its neighbour, or
is split by a hard edge. A photograph has many tiles in between, from its gradients and its noise.
"""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.reconstruct.observation import Observation
from msdec.reconstruct.windows import pooled

# Chosen on the training screenshots, so that the validation photographs lose under 0.01 dB.
RADIUS = 10  # tiles, over which the kinds are counted
SOFT_WEIGHT = 3  # how many of each other kind a soft tile outweighs
STEEPNESS = 4
DOUBT = 4  # tiles for each channel; with fewer of a kind there is little evidence
EDGE_SOFTS = 2 * RADIUS + 1  # for each channel; a column of part tiles at a picture's edge looks soft, however flat


class Shares(NamedTuple):
    """The MRF's say beside a network. Their errors differ, so a little helps even where the network is the better.

    Attributes:
        texture: In most of a photograph's tiles.
        plain: In those that are flat, as in a sky, or split by a hard edge. The MRF is at its best there.
        drawing: Throughout a drawing.
    """

    texture: float
    plain: float
    drawing: float


def drawn(seen: Observation, shares: Shares) -> Tensor:
    """The MRF's say in each tile of whole streams: float32 (B, 1, H/N, W/N).

    It has none in a region of one colour. The network keeps that exactly flat, and the MRF would disturb it.
    """
    block, step = seen.quantiser.block, seen.quantiser.step
    height, width = seen.low.shape[-2:]
    bounds = F.pad(torch.cat([seen.low, 255 - seen.high], 1), (0, -width % block, 0, -height % block))
    low, room_above = pooled(bounds, torch.maximum, block, block).short().chunk(2, 1)
    gap = low + room_above - 255  # by how much the tile's intervals miss each other
    is_flat = (gap <= 0) & (gap > -255)  # the last is a tile outside its picture
    both_flat = is_flat & F.pad(is_flat, (1, 0))[..., :-1]
    is_repeat = both_flat & (low == F.pad(low, (1, 0))[..., :-1])
    is_soft = (both_flat & ~is_repeat) | ((gap > 0) & (gap <= step // 4))
    counts = torch.stack([is_repeat, is_soft, gap > step], 1).sum(2, dtype=torch.int32)
    repeats, softs, hards = pooled(F.pad(counts, (RADIUS,) * 4), torch.add, 2 * RADIUS + 1).float().chunk(3, 1)
    evidence = torch.minimum(repeats, hards)
    certainty = (STEEPNESS * (evidence - SOFT_WEIGHT * softs) / (evidence + DOUBT * low.shape[1])).clamp(0, 1)
    widest = gap.amax(1, keepdim=True)
    is_plain = (widest > step) | ((widest <= 0) & (softs > EDGE_SOFTS * low.shape[1]))
    least = torch.where(is_plain, shares.plain, shares.texture * (widest > 0))
    return least + certainty * (shares.drawing - least)


def blend(seen: Observation, estimate: Tensor, other: Tensor, weights: Tensor) -> Tensor:
    """Float32 `estimate`, moved towards uint8 `other` by each tile's weight, and projected to uint8."""
    height, width = estimate.shape[-2:]
    shares = F.interpolate(weights, scale_factor=seen.quantiser.block)[..., :height, :width]
    return seen.project(estimate.lerp(other.float(), shares))


def drawn_spans(weights: np.ndarray, margin: int) -> list[tuple[int, int]]:
    """The rows and the columns of tiles that have any weight, with `margin` more, as (start, stop). Empty if none."""
    greatest = weights.max((0, 1))
    lines = np.flatnonzero(greatest.max(1)), np.flatnonzero(greatest.max(0))
    return [(max(int(it[0]) - margin, 0), int(it[-1]) + 1 + margin) for it in lines if len(it)]
