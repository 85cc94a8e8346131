"""From levels to pictures, for any layout: a method, and what goes around it for a mosaic."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.format.settings import Layout, Quantiser
from msdec.reconstruct import colour, demosaic, flat, methods, wls
from msdec.reconstruct.extents import rescaled
from msdec.reconstruct.methods import Solution
from msdec.reconstruct.mosaic import PLANES, interleave_planes, plane_extents
from msdec.reconstruct.mrf.field import Field, field_for, kind_of
from msdec.reconstruct.mrf.params import MrfParams
from msdec.reconstruct.mrf.prior import Kind
from msdec.reconstruct.neural.network import Refiner
from msdec.reconstruct.observation import Observation
from msdec.reconstruct.operations import Operations

_BYTES_PER_SAMPLE = 96  # about the peak of the PyTorch definitions; the fused kernels need a third of it


@dataclass(frozen=True)
class Task:
    """One kind of stream, and whether a mosaic is to become RGB."""

    layout: Layout
    quantiser: Quantiser
    demosaics: bool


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
        return 3 if self.task.demosaics else self.task.layout.channels

    @property
    def period(self) -> int:
        """The side of the shift pattern in the picture. A tile must start on a multiple of it."""
        return self.task.quantiser.block * (2 if self.task.layout.is_bayer else 1)

    @property
    def reach(self) -> int:
        return 2 * self.plane_reach + demosaic.REACH if self.task.layout.is_bayer else self.plane_reach

    def __call__(self, levels: Tensor, subimages: int, extents: Tensor | None = None) -> Tensor:
        """uint8 levels to uint8 pictures, both (B, C, H, W). With `extents`, H and W are even."""
        if not self.task.layout.is_bayer:
            return self._solve(levels, subimages, extents).picture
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


def heuristic_solver(task: Task, operations: Operations) -> Solver:
    return Solver(task, operations, methods.baseline, _heuristic_reach(task), _BYTES_PER_SAMPLE * task.layout.channels)


def fast_solver(task: Task, operations: Operations) -> Solver:
    reach = _heuristic_reach(task) + wls.REACH + _colour_reach(task) + _flat_reach(task)
    return Solver(task, operations, methods.fast, reach, _BYTES_PER_SAMPLE * task.layout.channels)


def mrf_solver(task: Task, operations: Operations, params: MrfParams, device: torch.device) -> Solver:
    field = _field(task, PLANES if task.layout.is_bayer else task.layout.channels, params, device)
    reach = _descent_reach(task, field) + _flat_reach(task) + (_colour_reach(task) if field.is_papers else 0)
    per_pixel = _BYTES_PER_SAMPLE * max(field.kind.channels, task.layout.channels)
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
