"""From levels to pictures, for any layout: a method, and what goes around it for a mosaic."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.format.settings import Layout, Mode, Quantiser
from msdec.reconstruct import colour, demosaic, flat, methods, wls, ycbcr
from msdec.reconstruct.extents import axes, column, rescaled
from msdec.reconstruct.methods import Solution
from msdec.reconstruct.mosaic import PLANES, interleave_planes, plane_extents
from msdec.reconstruct.mrf.field import Field, field_for, kind_of
from msdec.reconstruct.mrf.params import MrfParams
from msdec.reconstruct.mrf.prior import Kind
from msdec.reconstruct.neural.network import Refiner
from msdec.reconstruct.observation import Observation
from msdec.reconstruct.operations import Operations

_BYTES_PER_SAMPLE = 96  # about the peak of the PyTorch definitions; the fused kernels need a third of it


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
    """One kind of stream, whether a mosaic is to become RGB, and how many channels its pictures are to have."""

    layout: Layout
    quantiser: Quantiser
    demosaics: bool
    channels: int

    @classmethod
    def of(cls, layout: Layout, quantiser: Quantiser, demosaic: bool, mode: Mode = Mode.UNCHANGED) -> Self:
        demosaics = layout.is_bayer and (demosaic or mode is not Mode.UNCHANGED)
        channels = {Mode.GRAY: 1, Mode.RGB: 3, Mode.UNCHANGED: 3 if demosaics else layout.channels}[mode]
        return cls(layout, quantiser, demosaics, channels)

    @property
    def joint_channels(self) -> int:
        """How many planes of one size a method may decode together."""
        return len(self.layout.planes)


@dataclass(frozen=True, eq=False)
class Solver:
    """A method, set up for one task. Pictures can share a batch if they have the same solver.

    Attributes:
        plane_reach: How many pixels of a plane away the observation can still change a result.
        bytes_per_pixel: Its working memory.
        joins_planes: Whether it takes a mosaic as four channels, and not as four grey pictures.
    """

    task: Task
    operations: Operations
    method: Callable[[Observation, Operations], Solution]
    plane_reach: int
    bytes_per_pixel: int
    joins_planes: bool = False

    @property
    def channels(self) -> int:
        """Of its pictures."""
        return self.task.channels

    @property
    def period(self) -> int:
        """The side of the shift pattern in the picture. A tile must start on a multiple of it."""
        return self.task.quantiser.block * (2 if self._has_halved_planes else 1)

    @property
    def reach(self) -> int:
        return (
            2 * (self.plane_reach + max(demosaic.REACH, ycbcr.REACH)) if self._has_halved_planes else self.plane_reach
        )

    @property
    def luma_reach(self) -> int:
        """In 4:2:0, the reach of luma, which is not halved."""
        return self.plane_reach + 2 * (ycbcr.REACH + 1)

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
        if self.task.layout is Layout.YCBCR420 and self.channels == 3:
            chroma = self._solve(slots[1].levels, subimages, slots[1].extents).picture
            chroma = _under(pictures, chroma.view(-1, 2, *chroma.shape[2:]), slots[1].corners)
            pictures = self.operations.to_rgb(pictures, chroma, ycbcr.SHARPENING[self.task.quantiser.bits], extents)
        return with_channels(pictures, self.channels)

    def _mosaics(self, levels: Tensor, subimages: int, extents: Tensor | None) -> Tensor:
        if self.joins_planes:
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
        return self.method(seen, self.operations)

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


def heuristic_solver(task: Task, operations: Operations) -> Solver:
    return Solver(task, operations, methods.baseline, _heuristic_reach(task), _bytes_per_pixel(task))


def fast_solver(task: Task, operations: Operations) -> Solver:
    reach = _heuristic_reach(task) + wls.REACH + _colour_reach(task) + _flat_reach(task)
    return Solver(task, operations, methods.fast, reach, _bytes_per_pixel(task))


def mrf_solver(task: Task, operations: Operations, params: MrfParams, device: torch.device) -> Solver:
    field = _field(task, task.joint_channels, params, device)
    reach = _descent_reach(task, field) + _flat_reach(task) + (_colour_reach(task) if field.is_papers else 0)
    per_pixel = max(_BYTES_PER_SAMPLE * field.kind.channels, _bytes_per_pixel(task))
    return Solver(task, operations, partial(methods.mrf, field=field), reach, per_pixel, field.kind is Kind.MOSAIC)


def neural_solver(task: Task, operations: Operations, network: Refiner, device: torch.device) -> Solver:
    shape = network.architecture
    joins_planes = shape.channels == PLANES
    per_pixel = _BYTES_PER_SAMPLE * shape.channels + 4 * (2 * shape.width + 2 * shape.hidden) // shape.block**2
    if joins_planes:
        per_pixel //= PLANES
    field, reach = None, shape.reach
    if shape.follows_mrf:
        field = _field(task, shape.channels, network.mrf[task.quantiser.bits], device)
        reach += _descent_reach(task, field)
        per_pixel = max(per_pixel, _BYTES_PER_SAMPLE * field.kind.channels)
    method = partial(methods.neural, network=network, field=field, demosaic=task.demosaics)
    return Solver(task, operations, method, reach, per_pixel, joins_planes)


def _field(task: Task, channels: int, params: MrfParams, device: torch.device) -> Field:
    with torch.inference_mode(False):  # it outlives the call that first needs it
        return field_for(params, task.quantiser, kind_of(channels, task.layout)).to(device)


def _bytes_per_pixel(task: Task) -> int:
    return _BYTES_PER_SAMPLE * (3 if task.layout is Layout.RGB else 1)


def _heuristic_reach(task: Task) -> int:
    return task.quantiser.block + 2


def _descent_reach(task: Task, field: Field) -> int:
    """A mosaic is descended at twice its planes' size, between two interpolations of its colours."""
    own = -(-field.reach // 2) + demosaic.REACH if field.kind is Kind.MOSAIC else field.reach
    return _heuristic_reach(task) + own


def _colour_reach(task: Task) -> int:
    return colour.REACH if task.layout is Layout.RGB else 0


def _flat_reach(task: Task) -> int:
    return max(flat.margins(task.quantiser.block))
