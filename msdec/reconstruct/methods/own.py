"""A user's own module, as the engine takes a method."""

from collections import defaultdict
from dataclasses import replace

import torch
from torch import Tensor, nn

from msdec.errors import SettingsError
from msdec.format.limits import MAX_SIDE
from msdec.format.settings import Layout, Quantiser, whole_number
from msdec.reconstruct.methods.base import Plan, Reconstructor, Solution
from msdec.reconstruct.observation import Observation
from msdec.reconstruct.operations import Operations

_BYTES_PER_PIXEL = 768  # a guess: three layers of 64 float32 channels. The engine recovers if that is too little


class OwnMethod(Reconstructor):
    """Runs a module from an `Observation` to float pictures as it is, in its own mode and on its own device.

    It is tiled only if it has a `reach`, in pixels. It never sees padding, or pictures of different sizes.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module
        reach = getattr(module, "reach", None)
        self._reach = MAX_SIDE if reach is None else whole_number(reach, range(MAX_SIDE), "a module's reach")

    def plan(self, layout: Layout, quantiser: Quantiser) -> Plan:
        return Plan(self._reach, _BYTES_PER_PIXEL, joins_planes=layout.is_bayer, keeps_intervals=False)

    def estimate(self, seen: Observation, operations: Operations, demosaic: bool = False) -> Solution:
        if seen.extents is None:
            return Solution(self._pixels(seen))
        by_extent = defaultdict(list)
        for index, extent in enumerate(seen.extents.tolist()):
            by_extent[tuple(extent)].append(index)
        pictures = torch.zeros_like(seen.low)
        for (height, width, subimages), places in by_extent.items():
            part = places, slice(None), slice(height), slice(width)
            alike = replace(seen, low=seen.low[part], high=seen.high[part], subimages=subimages, extents=None)
            pictures[part] = self._pixels(alike)
        return Solution(pictures)

    @torch.no_grad()
    def _pixels(self, seen: Observation) -> Tensor:
        pictures = self.module(seen)
        if not (isinstance(pictures, Tensor) and pictures.is_floating_point() and pictures.shape == seen.low.shape):
            found = (
                f"{pictures.dtype} {tuple(pictures.shape)}" if isinstance(pictures, Tensor) else type(pictures).__name__
            )
            raise SettingsError(
                f"{type(self.module).__name__} must return float pictures from 0 to 1 in the shape of its observation, "
                f"{tuple(seen.low.shape)}, not {found}"
            )
        return (255 * pictures.float()).nan_to_num_().round_().clamp_(0, 255).byte().contiguous()
