"""Pictures of different sizes in one batch.

Note [Extents]
--------------
On a GPU, pictures lie in the top left corners of a batch's slots, and a table gives each one's height, width and
number of subimages. What lies outside a picture counts as pixels that have not arrived, and no operation lets it
affect the inside: a picture's border behaves as it does alone. Without a table, every picture fills its slot.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from msdec.reconstruct.constants import constant

HEIGHT, WIDTH, SUBIMAGES = range(3)  # the columns of the table, which is int32 of shape (B, 3)


class Axis(NamedTuple):
    """The rows or the columns of a batch.

    Attributes:
        dimension: 2 or 3.
        length: Of each picture along it, shape (B, 1, 1, 1) or (1, 1, 1, 1).
    """

    dimension: int
    length: Tensor

    def places(self, count: int, first: int = 0) -> Tensor:
        """`count` coordinates from `first` on, shaped to lie along this axis."""
        shape = (1, 1, count, 1) if self.dimension == 2 else (1, 1, 1, count)
        return torch.arange(first, first + count, device=self.length.device).view(shape)

    def take(self, image: Tensor, places: Tensor) -> Tensor:
        """The lines of `image` at `places`, which may differ from picture to picture."""
        shape = list(image.shape)
        shape[self.dimension] = places.shape[self.dimension]
        return image.gather(self.dimension, places.clamp(0, image.shape[self.dimension] - 1).expand(shape))


def cells_in(length: int, block: int) -> int:
    """Divide, and round up. Sizes that are worked out from this stay simple for `torch.export` to reason about."""
    return (length + block - 1) // block


def column(extents: Tensor, index: int) -> Tensor:
    """One column of the table, shape (B, 1, 1, 1)."""
    return extents[:, index, None, None, None]


def axes(image: Tensor, extents: Tensor | None) -> tuple[Axis, Axis]:
    """The rows and the columns of a (B, C, H, W) batch."""
    if extents is None:
        height, width = (torch.full((1, 1, 1, 1), length, device=image.device) for length in image.shape[2:])
    else:
        height, width = column(extents, HEIGHT), column(extents, WIDTH)
    return Axis(2, height), Axis(3, width)


def inside(image: Tensor, extents: Tensor | None) -> Tensor:
    """Which places of a (B, C, H, W) batch belong to a picture, bool of shape (B, 1, H, W) or (1, 1, H, W)."""
    rows, columns = axes(image, extents)
    return (rows.places(image.shape[2]) < rows.length) & (columns.places(image.shape[3]) < columns.length)


def rescaled(extents: Tensor | None, divisor: int, factor: int = 1) -> Tensor | None:
    """The table with each size divided, rounded up, and then multiplied."""
    if extents is None:
        return None
    if divisor > 1:
        extents = (extents + _for_sizes(divisor - 1, 0, extents.device)) // _for_sizes(divisor, 1, extents.device)
    return extents * _for_sizes(factor, 1, extents.device) if factor > 1 else extents


def _for_sizes(value: int, otherwise: int, device: torch.device) -> Tensor:
    """A row of the table."""
    return constant((value, value, otherwise), torch.int32, device)
