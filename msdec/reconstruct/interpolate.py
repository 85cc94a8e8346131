"""A first guess at the pixels that have not arrived."""

import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.reconstruct.constants import constant
from msdec.reconstruct.observation import Observation, subimage_counts

LEAST_WEIGHT = 1e-12  # only outside a picture is nothing received nearby
SHARPENING = 4  # what the exponent of the window gains, from one subimage to all


def fill_missing(values: Tensor, seen: Observation) -> Tensor:
    """`values`, float32 of shape (B, C, H, W), with each missing pixel replaced by a mean of received ones nearby.

    With one subimage this is bilinear interpolation. The window sharpens as more arrive and near pixels suffice.
    """
    if seen.complete:
        return values
    return interpolated(values, seen.received, seen.quantiser.block, subimage_counts(seen))


def interpolated(values: Tensor, received: Tensor, block: int, subimages: int | Tensor) -> Tensor:
    """`fill_missing`, where each picture may have its own number of `subimages`."""
    taps = [_tap(distance, block, subimages) for distance in range(1, block)]
    weight = _blur(received.float(), taps).clamp_(min=LEAST_WEIGHT)
    return values.where(received, _blur(values * received, taps) / weight)


def _tap(distance: int, block: int, subimages: int | Tensor) -> float | Tensor:
    """A tensor gets the very weight that a number would, since a mean is often halfway between two grey values."""
    if isinstance(subimages, Tensor):
        by_count = tuple(_tap(distance, block, count) for count in range(block**2 + 1))
        return constant(by_count, torch.float32, subimages.device)[subimages.long()]
    return (1 - distance / block) ** (1 + SHARPENING * (subimages - 1) / (block**2 - 1))


def _blur(image: Tensor, taps: list) -> Tensor:
    """A separable filter with centre weight 1. Sums of slices, unlike `conv2d`, round alike in every batch."""
    reach = len(taps)
    for axis, padding in ((-1, (reach, reach)), (-2, (0, 0, reach, reach))):
        padded = F.pad(image, padding)
        length = image.shape[axis]
        for distance, tap in enumerate(taps, 1):
            pair = padded.narrow(axis, reach - distance, length) + padded.narrow(axis, reach + distance, length)
            image = pair.mul_(tap).add_(image)
    return image
