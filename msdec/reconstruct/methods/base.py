"""What every method is: a module from an observation to pictures, written once over the table of operations."""

import copy
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from msdec.errors import SettingsError
from msdec.format.settings import Layout, Quantiser
from msdec.reconstruct.demosaic import interpolate_colours
from msdec.reconstruct.extents import inside, rescaled
from msdec.reconstruct.observation import Observation, rounded, with_margin
from msdec.reconstruct.operations import UNROUNDED, Operations

BYTES_PER_SAMPLE = 96  # about the peak of the PyTorch definitions; the fused kernels need a third of it


class Solution(NamedTuple):
    """The (B, C, H, W) picture in grey values; and for demosaicing it, an `Estimate`'s correction."""

    picture: Tensor
    correction: Tensor | None = None


class Plan(NamedTuple):
    """What the engine must know of a method, to batch and tile one kind of stream.

    Attributes:
        reach: How many pixels of a plane away the observation can still change a result.
        bytes_per_pixel: Its working memory.
        joins_planes: Whether it takes a mosaic as four channels, and not as four grey pictures.
        keeps_intervals: Whether its pictures lie within the stream's intervals.
    """

    reach: int
    bytes_per_pixel: int
    joins_planes: bool = False
    keeps_intervals: bool = True


class Reconstructor(nn.Module, ABC):
    """A method. The engine runs `estimate` on a device's kernels, and `forward` runs it on their definitions."""

    _like: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("_like", torch.empty(0), persistent=False)  # follows `to`, even with no parameters

    @abstractmethod
    def estimate(self, seen: Observation, operations: Operations, demosaic: bool = False) -> Solution:
        """Reconstruct pictures without margins. They are uint8, unless the operations are `UNROUNDED`."""

    @abstractmethod
    def plan(self, layout: Layout, quantiser: Quantiser) -> Plan:
        """Raises if the method does not cover such streams."""

    def forward(self, seen: Observation, demosaic: bool = False) -> Tensor:
        """Return float pictures from 0 to 1, in the shape of the observation. Outside its `extents` they are 0.

        With `demosaic`, a mosaic's four planes become RGB of twice their size.
        """
        if not isinstance(seen, Observation):
            raise SettingsError(
                f"{type(self).__name__} takes an Observation, from msdec.nn.Microshift or msdec.observe, "
                f"not a {type(seen).__name__}"
            )
        if torch.compiler.is_exporting():  # other runtimes lack many operations on small integers
            seen = replace(seen, low=seen.low.float(), high=seen.high.float())
        mosaic = seen.layout if demosaic and seen.layout is not None and seen.layout.is_bayer else None
        if seen.margins is None:
            return self._pictures(seen, mosaic)
        scale, pictures = 2 if mosaic else 1, []
        for index, (top, left) in enumerate(seen.margins):
            pictures.append(self._pictures(with_margin(seen, index), mosaic)[..., scale * top :, scale * left :])
        return torch.cat(pictures)

    def _pictures(self, seen: Observation, mosaic: Layout | None) -> Tensor:
        (pictures, correction), extents = self._unrounded(seen, mosaic is not None), seen.extents
        if mosaic:
            extents = rescaled(extents, 1, 2)
            samples = F.pixel_shuffle(rounded(pictures), 2)  # as the decoder has them
            pictures = interpolate_colours(samples, mosaic, extents, correction).clamp(0, 255)
        if extents is not None:
            pictures = pictures.where(inside(pictures, extents), 0)
        return (pictures / 255).to(self._like.dtype)

    def _unrounded(self, seen: Observation, demosaic: bool) -> Solution:
        return self.estimate(seen, UNROUNDED, demosaic)

    def snapshot(self, device: torch.device) -> Self:
        """Return a copy for the kernels, which prepare a method's constants once."""
        with torch.inference_mode(False):
            return copy.deepcopy(self).freeze(device)

    def freeze(self, device: torch.device) -> Self:
        """Move the method to a device, and promise that it will not change again."""
        for part in self.modules():
            if isinstance(part, Reconstructor):
                part._settle()
        return self.requires_grad_(False).eval().to(device, torch.float32)

    def _settle(self) -> None:
        """Prepare for being frozen."""


def bytes_per_pixel(layout: Layout) -> int:
    """Of a method that needs `BYTES_PER_SAMPLE`."""
    return BYTES_PER_SAMPLE * (3 if layout is Layout.RGB else 1)
