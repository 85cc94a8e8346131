"""From levels to pictures, for any layout: a method, and what goes around it for a mosaic."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.format.settings import Layout, Quantiser
from msdec.reconstruct import colour, demosaic, drawings, flat, methods, wls
from msdec.reconstruct.extents import rescaled
from msdec.reconstruct.methods import Solution
from msdec.reconstruct.mosaic import PLANES, interleave_planes, plane_extents
from msdec.reconstruct.mrf_params import MrfParams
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
    return _classical(task, operations, methods.baseline, 0)


def fast_solver(task: Task, operations: Operations) -> Solver:
    return _classical(task, operations, methods.fast, wls.REACH + _finishing_reach(task))


def mrf_solver(task: Task, operations: Operations, params: MrfParams) -> Solver:
    return _classical(task, operations, partial(methods.mrf, params=params), params.steps + _finishing_reach(task))


def neural_solver(task: Task, operations: Operations, network: Refiner, mrf_shares: drawings.Shares | None) -> Solver:
    shape = network.architecture
    per_pixel = _BYTES_PER_SAMPLE * shape.channels + 4 * (2 * shape.width + 2 * shape.hidden) // shape.block**2
    joins_planes = shape.channels == PLANES
    if joins_planes:
        per_pixel //= PLANES
    helper, reach = None, shape.reach
    if mrf_shares:
        params = MrfParams.default(task.quantiser.bits)
        helper = methods.Helper(mrf_shares, params, mrf_solver(task, operations, params).plane_reach)
        reach = max(reach, helper.reach, (drawings.RADIUS + 2) * shape.block)
    method = partial(methods.neural, network=network, demosaic=task.demosaics and shape.demosaics, helper=helper)
    return Solver(task, operations, method, reach, per_pixel, joins_planes)


def _classical(task: Task, operations: Operations, method: Callable[..., Solution], reach: int) -> Solver:
    heuristic_reach = task.quantiser.block + 2
    return Solver(task, operations, method, heuristic_reach + reach, _BYTES_PER_SAMPLE * task.layout.channels)


def _finishing_reach(task: Task) -> int:
    return max(flat.margins(task.quantiser.block)) + (colour.REACH if task.layout is Layout.RGB else 0)
