"""Taking a decoded frame apart into the planes that were coded, and putting better planes together again."""

from collections.abc import Sequence

import torch
from torch import Tensor

from msdec.format.settings import Layout
from msdec.reconstruct import ycbcr
from msdec.reconstruct.demosaic import interpolate_colours
from msdec.reconstruct.operations import Operations
from msdec.reconstruct.solvers import Task, with_channels


def planes_in(pictures: Sequence[Tensor], task: Task) -> list[Tensor]:
    """Return uint8 (H, W) views, in coding order. `pictures` are (C, H, W): the frame, or for 4:2:0, Y, Cb and Cr."""
    if task.layout is Layout.YCBCR420:
        return [picture[0] for picture in pictures]
    if task.demosaics:  # each pixel has kept the colour that it measured
        sites = zip(task.layout, task.layout.planes, strict=True)
        return [pictures[0]["RGB".index(colour), rows, columns] for colour, (_, rows, columns) in sites]
    return [pictures[0][plane] for plane in task.layout.planes]


def picture_from(planes: Sequence[Tensor], pictures: Sequence[Tensor], task: Task, operations: Operations) -> Tensor:
    """Return the picture that `task` asks for, with `planes` in place of those in `pictures`."""
    if task.layout is not Layout.YCBCR420:
        picture = _assembled(planes, pictures[0], task.layout)
    elif task.channels == 1:
        picture = planes[0][None, None]
    else:
        chroma, sharpening = torch.stack(list(planes[1:]))[None], ycbcr.SHARPENING[task.quantiser.bits]
        picture = operations.to_rgb(planes[0][None, None].contiguous(), chroma, sharpening, None)
    if task.demosaics:  # the method's own colours are better than interpolated ones, so only the change is interpolated
        change = picture.float() - _assembled(planes_in(pictures, task), pictures[0], task.layout)
        picture = (pictures[0] + interpolate_colours(change, task.layout, None, None)).round_().clamp_(0, 255).byte()
    return with_channels(picture, task.channels)[0].contiguous()


def _assembled(planes: Sequence[Tensor], like: Tensor, layout: Layout) -> Tensor:
    picture = like.new_empty(layout.channels, *like.shape[1:])
    for plane, place in zip(planes, layout.planes, strict=True):
        picture[place] = plane
    return picture[None]
