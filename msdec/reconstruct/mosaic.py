"""A Bayer frame as four half-size planes, in reading order, and back."""

import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.format.settings import Layout
from msdec.reconstruct.constants import constant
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


def sampled_planes(colours: Tensor, layout: Layout) -> Tensor:
    """What a Bayer sensor would record of RGB pictures with even sides, as four planes."""
    return torch.stack([colours[:, channel, rows, columns] for channel, rows, columns in _sites(layout)], 1)


def as_colours(planes: Tensor, layout: Layout, unsampled: int) -> Tensor:
    """The inverse of `sampled_planes`, with the value `unsampled` for the colours that a pixel lacks."""
    batch, _, height, width = planes.shape
    colours = planes.new_full((batch, 3, 2 * height, 2 * width), unsampled)
    for plane, (channel, rows, columns) in zip(planes.unbind(1), _sites(layout), strict=True):
        colours[:, channel, rows, columns] = plane
    return colours


def _sites(layout: Layout) -> list[tuple[int, slice, slice]]:
    """Each plane, as an index into an RGB picture."""
    places = zip(layout.value, layout.planes, strict=True)
    return [("RGB".index(colour), rows, columns) for colour, (_, rows, columns) in places]


def plane_extents(extents: Tensor) -> Tensor:
    """The table of extents for each mosaic's four planes, taken as 4·B grey pictures."""
    rounding = constant(tuple((1 - y, 1 - x, 0) for y in (0, 1) for x in (0, 1)), torch.int32, extents.device)
    return ((extents[:, None] + rounding) // constant((2, 2, 1), torch.int32, extents.device)).flatten(0, 1)
