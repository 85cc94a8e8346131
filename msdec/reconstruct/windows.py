"""Sums and maxima over small square windows, for pictures of any extent."""

from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from msdec.reconstruct.extents import axes

Combine = Callable[[Tensor, Tensor], Tensor]


def pooled(image: Tensor, combine: Combine, side: int, stride: int = 1) -> Tensor:
    """Each whole window, combined. On so few channels torch's own pooling takes several times as long."""
    for dimension in (2, 3):
        image = reduce(combine, image.unfold(dimension, side, stride).unbind(-1))
    return image


def around(image: Tensor, combine: Combine, side: int, extents: Tensor | None) -> Tensor:
    """The window around each pixel, combined. At a border it is moved inwards, so that it still has every shift.

    Both sides of `image` are at least `side`. For a picture that is smaller, the result means nothing.
    """
    result = pooled(image, combine, side)
    for axis in axes(image, extents):
        first = axis.places(image.shape[axis.dimension], -((side - 1) // 2))
        result = axis.take(result, torch.minimum(first, axis.length - side))
    return result


def holds_window(image: Tensor, side: int, extents: Tensor | None) -> Tensor:
    """Which pictures have room for a window, bool of shape (B, 1, 1, 1) or (1, 1, 1, 1)."""
    rows, columns = axes(image, extents)
    return (rows.length >= side) & (columns.length >= side)


def mean_of_nine(image: Tensor, extents: Tensor | None) -> Tensor:
    """Of each 3×3 window. A picture's border is repeated."""
    for axis in axes(image, extents):
        image = axis.take(image, axis.places(image.shape[axis.dimension] + 2, -1).minimum(axis.length - 1))
    return pooled(image, torch.add, 3) / 9
