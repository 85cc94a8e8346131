"""Small inputs on which a device's kernels are compared with their definitions."""

from collections.abc import Callable

import torch
from torch import Tensor

from msdec.format.settings import Layout, Quantiser
from msdec.reconstruct.heuristic import heuristic, neighbours
from msdec.reconstruct.mrf.field import field_for
from msdec.reconstruct.mrf.params import MrfParams
from msdec.reconstruct.mrf.prior import Kind
from msdec.reconstruct.neural.network import Architecture, Refiner
from msdec.reconstruct.observation import Observation
from msdec.reconstruct.operations import Operations
from msdec.reconstruct.wls import SMOOTHING

_HEIGHT, _WIDTH = 11, 21


def _sample_levels(quantiser: Quantiser, channels: int, device: torch.device) -> Tensor:
    """Flat parts, ramps and edges."""
    rows, columns = torch.arange(_HEIGHT, device=device)[:, None], torch.arange(_WIDTH, device=device)
    planes = [(rows * columns * (channel + 1) // 47 + rows // 6) % quantiser.top for channel in range(channels)]
    return torch.stack(planes).byte()[None]


def sample_observation(quantiser: Quantiser, channels: int, subimages: int, device: torch.device) -> Observation:
    return Observation.from_levels(_sample_levels(quantiser, channels, device), quantiser, subimages)


def trials(device: torch.device) -> dict[str, tuple[Callable[[Operations], Tensor], float]]:
    """For each operation, a call of it, and the grey values by which a kernel's result may differ."""
    quantiser = Quantiser()
    seen = sample_observation(quantiser, 3, 9, device)
    start = heuristic(seen)
    field = field_for(MrfParams.default(), quantiser, Kind.RGB).to(device)

    def bounds(operations: Operations) -> Tensor:
        observed = operations.from_levels(_sample_levels(quantiser, 3, device), quantiser, 8, None, None)
        return torch.cat([observed.low, observed.high])

    with torch.device("meta"):  # draws none of the caller's random numbers
        network = Refiner(Architecture(3, quantiser.block, 16, 16, 1, follows_mrf=True))
    for parameter in network.to_empty(device=device).requires_grad_(False).parameters():
        parameter.copy_(torch.arange(parameter.numel(), device=device).square().sin().view_as(parameter) / 16)

    return {
        "stack_planes": (lambda it: it.stack_planes(start[:, :1], quantiser.block, None), 0),
        "from_levels": (bounds, 0),
        "intersect": (lambda it: it.intersect(seen, neighbours(quantiser.block)), 0),
        "likeliest": (lambda it: it.likeliest(seen, start), 0),
        "smooth": (lambda it: it.smooth(seen.centres(), start, SMOOTHING[quantiser.bits], None), 1e-3),
        "descend": (lambda it: it.descend(seen, start, field), 0.01),
        "remosaic": (lambda it: it.remosaic(start[..., 1:, 1:].float(), Layout.RGGB, None)[1], 1e-3),
        "share_colour": (lambda it: it.share_colour(seen, start.float()), 0.02),
        "finish": (lambda it: it.finish(seen, start + 0.3), 0),
        "refine": (lambda it: it.refine(seen, network, start + 0.5, False).samples, 0.25),  # in half precision
        "project": (lambda it: it.project(seen, start * 1.5 - 60), 0),
        "to_rgb": (lambda it: it.to_rgb(start[:, :1], start[:, 1:, ::2, ::2], 0.5, None), 1),  # rounds inexact floats
        "demosaic": (lambda it: it.demosaic(start[:, :1], Layout.RGGB, None, None), 0),
    }
