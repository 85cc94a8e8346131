"""From YCbCr 4:2:0 to RGB, and from RGB to grey.

Chroma is interpolated bilinearly. That misses its detail, but an edge in colour usually has one in luma too. So each
chroma plane is regressed on the halved luma, in 3×3 windows, and gets that slope times the detail that halving lost.
What the regression leaves unexplained is sharpened first, to offset the blur of halving and interpolating.
"""

import torch
from torch import Tensor

from msdec.reconstruct.extents import Axis, axes, rescaled
from msdec.reconstruct.windows import mean_of_nine

REACH = 2  # in chroma samples
# In squared grey values: luma that varies less predicts nothing. 32 does 0.02 dB better on the validation images, but
# 0.16 dB worse on the Kodak photographs, and 400 does worse on the validation images.
RIDGE = 100.0
SHARPENING = {2: 0.0, 3: 0.0, 4: 0.25, 5: 0.4, 6: 0.5}  # by M, from validation images; coarse planes gain nothing
RED_FROM_CR, GREEN_FROM_CB, GREEN_FROM_CR, BLUE_FROM_CB = 1.402, -0.344136, -0.714136, 1.772


def to_rgb(luma: Tensor, chroma: Tensor, sharpening: float, extents: Tensor | None) -> Tensor:
    """uint8 (B, 1, H, W) and (B, 2, ⌈H/2⌉, ⌈W/2⌉) to uint8 (B, 3, H, W). `extents` are the luma's."""
    height, width = luma.shape[2:]
    brightness, colour, halved = luma.float() - 128, chroma.float() - 128, rescaled(extents, 2)
    guide = brightness
    for axis in axes(luma, extents):
        firsts = 2 * axis.places(colour.shape[axis.dimension])
        guide = (axis.take(guide, firsts) + axis.take(guide, (firsts + 1).minimum(axis.length - 1))) / 2
    mean_guide, mean_colour = mean_of_nine(guide, halved), mean_of_nine(colour, halved)
    covariance = mean_of_nine(guide * colour, halved) - mean_guide * mean_colour
    slope = covariance / (mean_of_nine(guide**2, halved) - mean_guide**2 + RIDGE)
    unexplained = colour - mean_colour - slope * (guide - mean_guide)
    fields = torch.cat([guide, colour + sharpening * unexplained, slope], 1)
    for axis, length in zip(axes(fields, halved), (height, width), strict=True):
        fields = _doubled(fields, axis, length)
    guide, colour, slope = fields.split([1, 2, 2], 1)
    blue, red = (colour + slope * (brightness - guide)).split(1, 1)
    differences = torch.cat([RED_FROM_CR * red, GREEN_FROM_CB * blue + GREEN_FROM_CR * red, BLUE_FROM_CB * blue], 1)
    return (luma + differences).round_().clamp_(0, 255).byte()


def _doubled(fields: Tensor, axis: Axis, length: int) -> Tensor:
    """A chroma sample lies midway between its two pixels. The border is repeated."""
    places = axis.places(length)
    other = (places // 2 + places % 2 * 2 - 1).minimum(axis.length - 1)
    return axis.take(fields, places // 2).lerp(axis.take(fields, other), 0.25)


def to_grey(pictures: Tensor) -> Tensor:
    """uint8 (B, 3, H, W) to its luma, as the encoder computes that."""
    red, green, blue = pictures.int().split(1, 1)
    return ((19595 * red + 38470 * green + 7471 * blue + (1 << 15)) >> 16).byte()
