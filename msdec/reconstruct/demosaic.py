"""From a Bayer mosaic to RGB, by the gradient-corrected linear filters of Malvar, He and Cutler (ICASSP 2004)."""

import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.format.settings import Layout
from msdec.reconstruct.estimate import Estimate
from msdec.reconstruct.extents import axes
from msdec.reconstruct.mosaic import sampled_planes

REACH = 2

# How a colour is found at a pixel: it was measured there, or around it in a cross, a row, a column or the corners.
OWN, CROSS, ROW, COLUMN, CORNERS = range(5)


def filter_for(layout: Layout, colour: str, y: int, x: int) -> int:
    """Which filter gives `colour` ("R", "G" or "B") at row `y` and column `x` of the 2×2 cell."""
    here, beside = layout.value[2 * y + x], layout.value[2 * y + 1 - x]
    if colour == here:
        return OWN
    if colour == "G":
        return CROSS
    if here != "G":
        return CORNERS
    return ROW if colour == beside else COLUMN


def demosaic(mosaic: Tensor, layout: Layout, extents: Tensor | None, correction: Tensor | None) -> Tensor:
    """uint8 (B, 1, H, W) to uint8 (B, 3, H, W), at any size. The arguments are those of `interpolate_colours`."""
    return interpolate_colours(mosaic.float(), layout, extents, correction).round().clamp_(0, 255).byte()


def remosaic(colours: Tensor, layout: Layout, extents: Tensor | None) -> Estimate:
    """Float RGB with even sides, as its four planes, and the correction with which demosaicing gives it back.

    The outermost pixels get no correction. The MRF has no filter centred on them, so its colours there are noisy.
    """
    planes = sampled_planes(colours, layout)
    correction = colours - interpolate_colours(F.pixel_shuffle(planes, 2), layout, extents, None)
    for axis in axes(colours, extents):
        places = axis.places(colours.shape[axis.dimension])
        correction = correction * ((places > 0) & (places < axis.length - 1))
    return Estimate(planes, correction)


def interpolate_colours(mosaic: Tensor, layout: Layout, extents: Tensor | None, correction: Tensor | None) -> Tensor:
    """Float (B, 1, H, W) to (B, 3, H, W). Each pixel keeps the colour that it measured.

    Args:
        correction: An addition to the other two colours, shape (B, 3, H, W). It is left out where the mosaic
            is flat, which has nothing to correct.
    """
    height, width = mosaic.shape[2:]
    padded = _mirrored(mosaic, extents)

    def at(dy: int, dx: int) -> Tensor:
        return padded[..., REACH + dy : REACH + dy + height, REACH + dx : REACH + dx + width]

    row, column = at(0, -1) + at(0, 1), at(-1, 0) + at(1, 0)
    far_row, far_column = at(0, -2) + at(0, 2), at(-2, 0) + at(2, 0)
    corners = at(-1, -1) + at(-1, 1) + at(1, -1) + at(1, 1)
    filtered = {
        OWN: mosaic,
        CROSS: (4 * mosaic + 2 * (row + column) - far_row - far_column) / 8,
        ROW: (5 * mosaic + 4 * row - corners - far_row + far_column / 2) / 8,
        COLUMN: (5 * mosaic + 4 * column - corners - far_column + far_row / 2) / 8,
        CORNERS: (6 * mosaic + 2 * corners - 1.5 * (far_row + far_column)) / 8,
    }
    if correction is not None:
        is_flat = (far_row == 2 * mosaic) & (far_column == 2 * mosaic)
        correction = correction.masked_fill(is_flat & (at(0, -1) == at(0, 1)) & (at(-1, 0) == at(1, 0)), 0)
    rgb = mosaic.new_empty(len(mosaic), 3, height, width)
    for channel, colour in enumerate("RGB"):
        for y, x in ((0, 0), (0, 1), (1, 0), (1, 1)):
            chosen = filter_for(layout, colour, y, x)
            values = filtered[chosen][:, 0, y::2, x::2]
            if correction is not None and chosen != OWN:
                values = values + correction[:, channel, y::2, x::2]
            rgb[:, channel, y::2, x::2] = values
    return rgb


def _mirrored(mosaic: Tensor, extents: Tensor | None) -> Tensor:
    """With `REACH` more lines on every side. A mirror keeps each colour in its place."""
    for axis in axes(mosaic, extents):
        period = (2 * axis.length - 2).clamp(min=1)
        places = axis.places(mosaic.shape[axis.dimension] + 2 * REACH, -REACH) % period
        mosaic = axis.take(mosaic, torch.minimum(places, period - places))
    return mosaic
