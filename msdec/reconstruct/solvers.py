"""From levels to pictures, for any layout: a method, and what goes around it for a mosaic."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.format.settings import Layout, Mode, Quantiser
from msdec.reconstruct import demosaic, ycbcr
from msdec.reconstruct.extents import axes, column, rescaled
from msdec.reconstruct.methods.base import Plan, Reconstructor, Solution
from msdec.reconstruct.mosaic import PLANES, interleave_planes, plane_extents
from msdec.reconstruct.observation import Observation
from msdec.reconstruct.operations import Operations


class Slots(NamedTuple):
    """A batch's levels, uint8 (B, C, H, W). With `extents`, H and W are even.

    Attributes:
        corners: For chroma that starts before its luma, where in it each picture's luma starts; int32 (B / 2, 2).
    """

    levels: Tensor
    extents: Tensor | None = None
    corners: Tensor | None = None


@dataclass(frozen=True)
class Task:
    """One kind of stream, whether a mosaic is to become RGB, and how many channels its pictures are to have.

    `with_intervals` puts the samples' lows and highs after those channels. It is not for 4:2:0, whose planes differ.
    """

    layout: Layout
    quantiser: Quantiser
    demosaics: bool
    channels: int
    with_intervals: bool = False

    @classmethod
    def of(cls, layout: Layout, quantiser: Quantiser, demosaic: bool, mode: Mode = Mode.UNCHANGED) -> Self:
        demosaics = layout.is_bayer and (demosaic or mode is not Mode.UNCHANGED)
        channels = {Mode.GRAY: 1, Mode.RGB: 3, Mode.UNCHANGED: 3 if demosaics else layout.channels}[mode]
        return cls(layout, quantiser, demosaics, channels)


@dataclass(frozen=True, eq=False)
class Solver:
    """A method, set up for one task. Pictures can share a batch if they have the same solver."""

    task: Task
    operations: Operations
    estimate: Callable[[Observation, Operations, bool], Solution]
    plan: Plan

    @classmethod
    def of(cls, method: Reconstructor, task: Task, operations: Operations) -> Self:
        with torch.inference_mode(False):  # what a method prepares outlives the call that first needs it
            return cls(task, operations, method.estimate, method.plan(task.layout, task.quantiser))

    @property
    def channels(self) -> int:
        """Of its results."""
        return self.task.channels + 2 * self.task.layout.channels * self.task.with_intervals

    @property
    def period(self) -> int:
        """The side of the shift pattern in the picture. A tile must start on a multiple of it."""
        return self.task.quantiser.block * (2 if self._has_halved_planes else 1)

    @property
    def reach(self) -> int:
        return 2 * (self.plan.reach + max(demosaic.REACH, ycbcr.REACH)) if self._has_halved_planes else self.plan.reach

    @property
    def luma_reach(self) -> int:
        """In 4:2:0, the reach of luma, which is not halved."""
        return self.plan.reach + 2 * (ycbcr.REACH + 1)

    @property
    def _has_halved_planes(self) -> bool:
        return self.task.layout.is_bayer or self.task.layout is Layout.YCBCR420

    def __call__(self, slots: Sequence[Slots], subimages: int) -> Tensor:
        """uint8 pictures of shape (B, C, H, W). In 4:2:0, `slots` are the luma and then each picture's Cb and Cr."""
        levels, extents, _ = slots[0]
        if self.task.layout.is_bayer:
            pictures = self._mosaics(levels, subimages, extents)
        else:
            pictures = self._solve(levels, subimages, extents).picture
        if self.task.layout is Layout.YCBCR420 and self.task.channels == 3:
            chroma = self._solve(slots[1].levels, subimages, slots[1].extents).picture
            chroma = _under(pictures, chroma.view(-1, 2, *chroma.shape[2:]), slots[1].corners)
            pictures = self.operations.to_rgb(pictures, chroma, ycbcr.SHARPENING[self.task.quantiser.bits], extents)
        pictures = with_channels(pictures, self.task.channels)
        if self.task.with_intervals:
            return torch.cat([pictures, *self._intervals(levels, subimages, extents)], 1)
        return pictures

    def _intervals(self, levels: Tensor, subimages: int, extents: Tensor | None) -> list[Tensor]:
        task, operations = self.task, self.operations
        if not task.layout.is_bayer:
            seen = operations.from_levels(levels, task.quantiser, subimages, task.layout, extents)
            return [seen.low, seen.high]
        planes = operations.stack_planes(levels, task.quantiser.block, extents)
        seen = operations.from_levels(planes, task.quantiser, subimages, task.layout, rescaled(extents, 2))
        return [interleave_planes(bound, *levels.shape[2:]) for bound in (seen.low, seen.high)]

    def _mosaics(self, levels: Tensor, subimages: int, extents: Tensor | None) -> Tensor:
        if self.plan.joins_planes:
            planes = self.operations.stack_planes(levels, self.task.quantiser.block, extents)
            planes, correction = self._solve(planes, subimages, rescaled(extents, 2))
            mosaic = interleave_planes(planes, *levels.shape[2:])
        else:
            mosaic, correction = self._planes_apart(levels, subimages, extents), None
        if not self.task.demosaics:
            return mosaic
        if correction is not None:
            correction = correction[..., : mosaic.shape[2], : mosaic.shape[3]]
        return self.operations.demosaic(mosaic, self.task.layout, extents, correction)

    def _solve(self, levels: Tensor, subimages: int, extents: Tensor | None) -> Solution:
        seen = self.operations.from_levels(levels, self.task.quantiser, subimages, self.task.layout, extents)
        return self.estimate(seen, self.operations, self.task.demosaics)

    def _planes_apart(self, levels: Tensor, subimages: int, extents: Tensor | None) -> Tensor:
        if extents is not None:
            planes = F.pixel_unshuffle(levels, 2).flatten(0, 1)[:, None]
            solved = self._solve(planes, subimages, plane_extents(extents)).picture
            return F.pixel_shuffle(solved.view(len(levels), PLANES, *solved.shape[2:]), 2)
        mosaic = torch.empty_like(levels)
        for _, rows, columns in self.task.layout.planes:  # they may differ in size, or be empty
            if (plane := levels[..., rows, columns]).numel():
                mosaic[..., rows, columns] = self._solve(plane, subimages, None).picture
        return mosaic


def _under(luma: Tensor, chroma: Tensor, corners: Tensor | None) -> Tensor:
    """Cut the chroma down to the part that the luma covers."""
    height, width = (-(-side // 2) for side in luma.shape[2:])
    if corners is None:
        return chroma if chroma.shape[2:] == (height, width) else chroma[..., :height, :width].contiguous()
    for index, (axis, length) in enumerate(zip(axes(chroma, None), (height, width), strict=True)):
        chroma = axis.take(chroma, axis.places(length) + column(corners, index))
    return chroma


def with_channels(pictures: Tensor, channels: int) -> Tensor:
    """Return uint8 (B, C, H, W) pictures in grey or in RGB."""
    if pictures.shape[1] == channels:
        return pictures
    return ycbcr.to_grey(pictures) if channels == 1 else pictures.expand(-1, 3, -1, -1)
