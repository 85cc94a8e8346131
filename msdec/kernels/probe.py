"""Small inputs on which a device's kernels are compared with their definitions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from msdec.format.settings import Layout, Quantiser
from msdec.reconstruct.colour import ONE_ROUND
from msdec.reconstruct.heuristic import heuristic, neighbours
from msdec.reconstruct.mosaic import PLANES
from msdec.reconstruct.mrf.field import field_for, kind_of
from msdec.reconstruct.mrf.params import MrfParams
from msdec.reconstruct.mrf.start import start_of
from msdec.reconstruct.neural.network import Architecture, Network
from msdec.reconstruct.observation import Observation
from msdec.reconstruct.operations import Operations
from msdec.reconstruct.wls import SMOOTHING

_HEIGHT, _WIDTH = 11, 21

# The grey values by which a kernel's result may differ from its definition's. Those not listed must be exact.
TOLERANCES = {
    "smooth": 1e-3,
    "descend": 0.01,
    "remosaic": 1e-3,
    "share_colour": 0.02,
    "refine": 0.25,  # it runs in half precision
    "to_rgb": 1,  # it rounds inexact floats
}


def _sample_levels(quantiser: Quantiser, channels: int, device: torch.device) -> Tensor:
    """Flat parts, ramps and edges."""
    rows, columns = torch.arange(_HEIGHT, device=device)[:, None], torch.arange(_WIDTH, device=device)
    planes = [(rows * columns * (channel + 1) // 47 + rows // 6) % quantiser.top for channel in range(channels)]
    return torch.stack(planes).byte()[None]


def sample_observation(
    quantiser: Quantiser, channels: int, subimages: int, device: torch.device, layout: Layout | None = None
) -> Observation:
    return Observation.from_levels(_sample_levels(quantiser, channels, device), quantiser, subimages, layout)


@dataclass(frozen=True)
class Probe:
    """Has a method for each operation, which calls it on a small picture of this many channels, with N = `block`."""

    device: torch.device
    channels: int = 1
    block: int = 3

    @classmethod
    def like(cls, arguments: Sequence[object], device: torch.device) -> Self:
        """Return the probe that compiles the same kernels as a call with these arguments, and no others."""
        for argument in arguments:
            if isinstance(argument, Observation):
                return cls(device, argument.low.shape[1], argument.quantiser.block)
            if isinstance(argument, Quantiser):
                return cls(device, block=argument.block)
        return cls(device)

    @property
    def _quantiser(self) -> Quantiser:
        return Quantiser(block=self.block)

    def _picture(self, channels: int | None = None) -> tuple[Observation, Tensor]:
        """Return an observation and its heuristic picture."""
        channels = channels or self.channels
        layout = Layout.RGGB if channels == PLANES else None
        seen = sample_observation(self._quantiser, channels, self.block**2, self.device, layout)
        return seen, heuristic(seen)

    def stack_planes(self, operations: Operations) -> Tensor:
        return operations.stack_planes(self._picture(1)[1], self.block, None)

    def from_levels(self, operations: Operations) -> Tensor:
        levels = _sample_levels(self._quantiser, 3, self.device)
        seen = operations.from_levels(levels, self._quantiser, self.block**2 - 1, None, None)
        return torch.cat([seen.low, seen.high])

    def intersect(self, operations: Operations) -> Tensor:
        return operations.intersect(self._picture()[0], neighbours(self.block))

    def likeliest(self, operations: Operations) -> Tensor:
        return operations.likeliest(*self._picture())

    def smooth(self, operations: Operations) -> Tensor:
        seen, start = self._picture()
        return operations.smooth(seen.centres(), start, SMOOTHING[self._quantiser.bits], None)

    def descend(self, operations: Operations) -> Tensor:
        seen, _ = self._picture()
        field = field_for(MrfParams.default(), self._quantiser, kind_of(self.channels, seen.layout)).to(self.device)
        return operations.descend(seen, start_of(seen, field), field)

    def remosaic(self, operations: Operations) -> Tensor:
        _, colours = self._picture(3)
        correction = operations.remosaic(colours[..., 1:, 1:].float(), Layout.RGGB, None).correction
        assert correction is not None
        return correction

    def share_colour(self, operations: Operations) -> Tensor:
        seen, start = self._picture(3)
        return operations.share_colour(seen, start.float(), ONE_ROUND)

    def finish(self, operations: Operations) -> Tensor:
        seen, start = self._picture()
        return operations.finish(seen, start + 0.3)

    def refine(self, operations: Operations) -> Tensor:
        seen, start = self._picture()
        with torch.device("meta"):  # draws none of the caller's random numbers
            network = Network(Architecture(start.shape[1], self.block, 16, 16, 1, follows_mrf=True))
        for parameter in network.to_empty(device=self.device).requires_grad_(False).parameters():
            parameter.copy_(torch.arange(parameter.numel(), device=self.device).square().sin().view_as(parameter) / 16)
        return operations.refine(seen, network, start + 0.5, False).samples

    def project(self, operations: Operations) -> Tensor:
        seen, start = self._picture()
        return operations.project(seen, start * 1.5 - 60)

    def to_rgb(self, operations: Operations) -> Tensor:
        _, planes = self._picture(3)
        return operations.to_rgb(planes[:, :1], planes[:, 1:, ::2, ::2], 0.5, None)

    def demosaic(self, operations: Operations) -> Tensor:
        return operations.demosaic(self._picture(1)[1], Layout.RGGB, None, None)
