"""A Bayer frame as four half-size planes, in reading order, and back."""

from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.reconstruct.extents import axes

PLANES = 4


def stack_planes(mosaic: Tensor, block: int, extents: Tensor | None = None) -> Tensor:
    """(B, 1, H, W) as (B, 4, ⌈H/2⌉, ⌈W/2⌉).

    An odd side gains a line with the right shifts: the one a pattern earlier, or else the last, of the other colour.
    """
    for axis in axes(mosaic, extents):
        length = mosaic.shape[axis.dimension]
        if length % 2 or extents is not None:
            places = axis.places(length + length % 2)
            stand_in = torch.where(axis.length > 2 * block, axis.length - 2 * block, axis.length - 1)
            mosaic = axis.take(mosaic, places.where(places < axis.length, stand_in))
    return F.pixel_unshuffle(mosaic, 2)


def interleave_planes(planes: Tensor, height: int, width: int) -> Tensor:
    """The inverse of `stack_planes`."""
    return F.pixel_shuffle(planes, 2)[..., :height, :width]


def plane_extents(extents: Tensor) -> Tensor:
    """The table of extents for each mosaic's four planes, taken as 4·B grey pictures."""
    rounding, divisors = _halving(extents.device)
    return ((extents[:, None] + rounding) // divisors).flatten(0, 1)


@cache
def _halving(device: torch.device) -> tuple[Tensor, Tensor]:
    rounding = [[1 - y, 1 - x, 0] for y in (0, 1) for x in (0, 1)]
    table = torch.tensor([*rounding, [2, 2, 1]], dtype=torch.int32, device=device)
    return table[:PLANES], table[PLANES]
