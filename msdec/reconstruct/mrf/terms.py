"""The prior's filters, their transpose and their weights, on a batch of pictures."""

from dataclasses import replace
from functools import reduce
from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.reconstruct.extents import SUBIMAGES, axes, cells_in, rescaled
from msdec.reconstruct.mosaic import as_colours
from msdec.reconstruct.mrf.field import DIRECTIONS, OPPONENTS, Constants, Field
from msdec.reconstruct.mrf.prior import Kind
from msdec.reconstruct.observation import Observation, is_missing
from msdec.reconstruct.precise import matmul

_AROUND = tuple(product((-1, 0, 1), (-1, 0, 1)))


def as_descended(seen: Observation, field: Field) -> Observation:
    """A mosaic's four planes as the RGB picture that it samples. A colour that was not sampled never arrives."""
    if field.kind is not Kind.MOSAIC:
        return seen
    assert seen.layout is not None
    low, high = as_colours(seen.low, seen.layout, 0), as_colours(seen.high, seen.layout, 255)
    return replace(seen, low=low, high=high, extents=rescaled(seen.extents, 1, 2))


def constants_for(seen: Observation, field: Field) -> Constants:
    """Those of each picture: the first dimension is now B, or 1 if all have the same."""
    if seen.extents is None:
        return Constants._make(it[seen.subimages, None] for it in field.constants)
    subimages = seen.extents[:, SUBIMAGES].long()
    return Constants._make(it[subimages] for it in field.constants)


def to_opponents(x: Tensor, field: Field) -> Tensor:
    """The channels that the filters work on."""
    return x if field.kind is Kind.GREY else _in_basis(x, OPPONENTS)


def from_opponents(x: Tensor, field: Field) -> Tensor:
    return x if field.kind is Kind.GREY else _in_basis(x, tuple(zip(*OPPONENTS, strict=True)))


def responses(x: Tensor, filters: Tensor, behind: Tensor) -> Tensor:
    """f ∗ x for each filter of each opponent channel: from (B, C, H, W) to (B, C, 4, H, W)."""
    padded = F.pad(x, (1, 1, 1, 1))
    around = torch.stack([_shifted(padded, dy, dx) for dy, dx in _AROUND], 2)
    return _mixed(taps(filters, behind), around)


def transposed(pulls: Tensor, filters: Tensor, behind: Tensor) -> Tensor:
    """The transpose of `responses`: what the filters' `pulls` add up to at each pixel."""
    around = F.pad(_mixed(taps(filters, behind).mT, pulls), (1, 1, 1, 1)).unbind(2)
    return reduce(torch.add, (_shifted(it, -dy, -dx) for (dy, dx), it in zip(_AROUND, around, strict=True)))


def taps(filters: Tensor, behind: Tensor) -> Tensor:
    """Filters of shape (…, 4, 4) as their nine taps in reading order, shape (…, 4, 9). Each sums to zero."""
    by_place = {(0, 0): -(filters * (1 + behind[..., None, :])).sum(-1)}
    for index, (dy, dx) in enumerate(DIRECTIONS):
        by_place[dy, dx], by_place[-dy, -dx] = filters[..., index], filters[..., index] * behind[..., index, None]
    return torch.stack([by_place[place] for place in _AROUND], -1)


def weights(seen: Observation, start: Tensor, field: Field) -> Tensor:
    """w for each filter at each pixel, shape (B, C, 4, H, W). It is low where the picture has an edge already.

    Args:
        seen: From `as_descended`.
        start: The heuristic picture, in floating point.
    """
    own = constants_for(seen, field)
    guide = start.where(is_missing(seen), seen.centres()) if field.is_papers else start
    squares = responses(to_opponents(guide, field), own.filters, own.behind).square()
    channels = squares.split(1, 1) if field.kind.channels > 1 else [squares]
    contrast = reduce(torch.add, (own.sensitivities[..., index, None, None] * it for index, it in enumerate(channels)))
    gains = _gains_within(start, seen.extents, field)
    contrast = _pooled(contrast * (gains > 0), own.pooling[..., None, None])
    share = contrast < 1 if field.is_papers else 1 / (1 + contrast)
    return share * (own.strengths[..., None, None] * gains)


def _pooled(contrast: Tensor, pooling: Tensor) -> Tensor:
    padded = F.pad(contrast, (1, 1, 1, 1))
    down = padded[..., 1:-1, :] * (1 - 2 * pooling) + (padded[..., :-2, :] + padded[..., 2:, :]) * pooling
    return down[..., 1:-1] * (1 - 2 * pooling) + (down[..., :-2] + down[..., 2:]) * pooling


def _gains_within(image: Tensor, extents: Tensor | None, field: Field) -> Tensor:
    """The gains where a filter lies within its picture, and zero elsewhere; shape (B or 1, 1, 4, H, W)."""
    height, width = image.shape[2:]
    rows, columns = axes(image, extents)
    y, x = rows.places(height), columns.places(width)
    fits = [
        (y >= up) & (y < rows.length - down) & (x >= left) & (x < columns.length - right)
        for up, down, left, right in field.margins()
    ]
    block = field.gains.shape[-1]
    return (
        torch.stack(fits, 2)
        * field.gains.repeat(1, cells_in(height, block), cells_in(width, block))[:, :height, :width]
    )


def _shifted(padded: Tensor, dy: int, dx: int) -> Tensor:
    """Each pixel's neighbour, from a picture with a border of one."""
    height, width = padded.shape[-2:]
    return padded[..., 1 + dy : height - 1 + dy, 1 + dx : width - 1 + dx]


def _in_basis(x: Tensor, basis: tuple[tuple[float, ...], ...]) -> Tensor:
    first, second, third = x.unbind(1)
    return torch.stack([(a * first).add(second, alpha=b).add(third, alpha=c) for a, b, c in basis], 1)


def _mixed(matrix: Tensor, lines: Tensor) -> Tensor:
    """A product at each pixel. A convolution would round to ten bits on a GPU."""
    with torch.autocast("cuda" if lines.is_cuda else "cpu", enabled=False):  # whatever the caller has set
        return matmul(matrix, lines.flatten(3)).unflatten(3, lines.shape[3:])
