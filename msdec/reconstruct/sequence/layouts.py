"""Taking a decoded frame apart into the planes that were coded, and putting better planes together again."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.format.settings import Layout
from msdec.reconstruct import ycbcr
from msdec.reconstruct.demosaic import interpolate_colours
from msdec.reconstruct.operations import Operations
from msdec.reconstruct.sequence.joiner import BLOCK, Planes, picture_of
from msdec.reconstruct.solvers import Task, with_channels


class LoneFrame:
    """A frame as it decodes alone.

    Args:
        parts: (C, H, W) results of a solver `with_intervals`: one for the frame; or for 4:2:0, for Y, Cb and Cr.
        task: What is wanted of the frame in the end.

    Attributes:
        groups: Its planes as the joiner takes them: those of one size stacked, and padded to whole cells.
    """

    def __init__(self, parts: Sequence[Tensor], task: Task) -> None:
        self._task = task
        channels = 3 if task.layout is Layout.RGB else 1  # of each bound
        self._pictures, lows, highs = zip(*(it.tensor_split([-2 * channels, -channels]) for it in parts), strict=True)
        self._planes, *bounds = (_planes_in(it, task.layout) for it in (self._pictures, lows, highs))
        shapes = dict.fromkeys(plane.shape for plane in self._planes if plane.numel())
        self._members = [[at for at, plane in enumerate(self._planes) if plane.shape == shape] for shape in shapes]
        self.groups = [
            Planes(*_in_whole_cells([it[at] for it in (self._planes, *bounds) for at in members]).chunk(3))
            for members in self._members
        ]

    def picture(self, memories: Sequence[Tensor], operations: Operations) -> Tensor:
        """Return the uint8 (C, H, W) picture, given each group's memory after this frame."""
        task, planes = self._task, list(self._planes)
        for members, group, memory in zip(self._members, self.groups, memories, strict=True):
            height, width = planes[members[0]].shape
            joined = picture_of(memory, group)[:, 0, :height, :width].round_().short().byte()
            for at, plane in zip(members, joined, strict=True):
                planes[at] = plane
        if task.layout is not Layout.YCBCR420:
            picture = self._assembled(planes)
        elif task.channels == 1:
            picture = planes[0][None, None]
        else:
            chroma, sharpening = torch.stack(planes[1:])[None], ycbcr.SHARPENING[task.quantiser.bits]
            picture = operations.to_rgb(planes[0][None, None].contiguous(), chroma, sharpening, None)
        if task.demosaics:  # the method's own colours beat interpolated ones, so only the change is interpolated
            change = interpolate_colours(picture.float() - self._assembled(self._planes), task.layout, None, None)
            picture = (self._pictures[0] + change).round_().clamp_(0, 255).byte()
        return with_channels(picture, task.channels)[0].contiguous()

    def _assembled(self, planes: Sequence[Tensor]) -> Tensor:
        like, layout = self._pictures[0], self._task.layout
        picture = like.new_empty(layout.channels, *like.shape[1:])
        for plane, place in zip(planes, layout.planes, strict=True):
            picture[place] = plane
        return picture[None]


def _planes_in(pictures: Sequence[Tensor], layout: Layout) -> list[Tensor]:
    """Return (H, W) views, in coding order."""
    if layout is Layout.YCBCR420:
        return [picture[0] for picture in pictures]
    if layout.is_bayer and len(pictures[0]) == 3:  # each pixel has kept the colour that it measured
        sites = zip(layout, layout.planes, strict=True)
        return [pictures[0]["RGB".index(colour), rows, columns] for colour, (_, rows, columns) in sites]
    return [pictures[0][plane] for plane in layout.planes]


def _in_whole_cells(planes: list[Tensor]) -> Tensor:
    stacked = torch.stack(planes)[:, None].float()
    padding = 0, -stacked.shape[3] % BLOCK, 0, -stacked.shape[2] % BLOCK
    return F.pad(stacked, padding, "replicate") if any(padding) else stacked
