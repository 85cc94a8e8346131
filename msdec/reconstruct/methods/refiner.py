"""The `neural` and `neural-lite` methods as a module. `reconstruct/neural/` has the network."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Self

import torch

from msdec.errors import WeightsError
from msdec.format.settings import Layout, Quantiser
from msdec.reconstruct.methods.base import BYTES_PER_SAMPLE, Plan, Reconstructor, Solution
from msdec.reconstruct.methods.mrf import MRF
from msdec.reconstruct.mosaic import PLANES
from msdec.reconstruct.neural.weights import (
    Weights,
    checked_channels,
    describe_coverage,
    load_weights,
    save_weights,
    shipped,
)
from msdec.reconstruct.observation import Observation
from msdec.reconstruct.operations import Operations


class Refiner(Reconstructor):
    """The `neural` and `neural-lite` methods: a small residual network that says where in its interval each pixel lies.

    Make one with `pretrained` or `load`. A grey one also takes 4:2:0, and a mosaic plane by plane.

    Attributes:
        bits: The values of M that it takes.
        mrf: The `MRF` whose estimate it starts from, as the small ones do; or None. That is not trained.
    """

    def __init__(self, weights: Weights) -> None:
        super().__init__()
        self.network, self.bits = weights.network, weights.bits
        self.mrf = MRF(weights.mrf).requires_grad_(False) if weights.mrf else None

    @classmethod
    def pretrained(cls, channels: int = 1, lite: bool = False, *, denoises: bool = False) -> Self:
        """Return a shipped network.

        Args:
            channels: 1 for grey, 3 for RGB, or 4 for a mosaic's planes.
            lite: The small network of `neural-lite`.
            denoises: Let it leave the intervals, so that it can be trained to remove a sensor's noise.
        """
        refiner = cls.load(shipped(checked_channels(channels), "-lite" if lite else ""))
        refiner.network.architecture = replace(refiner.network.architecture, denoises=bool(denoises))
        return refiner

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file from `save` or from `msdec train refiner`."""
        return cls(load_weights(path))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the safetensors file that `--weights` takes."""
        if not all(it.isfinite().all() for it in self.network.parameters()):
            raise WeightsError(f"{path} is not written, since some of the weights are not finite numbers")
        save_weights(Weights(self.network, self.bits, self.mrf.constants() if self.mrf else {}), Path(path))

    def estimate(self, seen: Observation, operations: Operations, demosaic: bool = False) -> Solution:
        shape = self.network.architecture
        guess, colours = self.mrf.descend(seen, operations) if self.mrf else (None, None)
        samples, correction = operations.refine(seen, self.network, guess, demosaic and shape.demosaics)
        if shape.denoises:
            seen = replace(seen, low=torch.zeros_like(seen.low), high=torch.full_like(seen.high, 255))
        return Solution(operations.project(seen, samples), colours if correction is None else correction)

    def plan(self, layout: Layout, quantiser: Quantiser) -> Plan:
        shape = self.network.architecture
        self._check(1 if layout.is_bayer and shape.channels == 1 else len(layout.planes), quantiser)
        joins_planes, reach = shape.channels == PLANES, shape.reach
        per_pixel = BYTES_PER_SAMPLE * shape.channels + 4 * (2 * shape.width + 2 * shape.hidden) // shape.block**2
        if joins_planes:
            per_pixel //= PLANES
        if self.mrf:
            first = self.mrf.plan_of_descent(Layout.GREY if shape.channels == 1 else layout, quantiser)
            reach, per_pixel = reach + first.reach, max(per_pixel, first.bytes_per_pixel)
        return Plan(reach, per_pixel, joins_planes, keeps_intervals=not shape.denoises)

    def covers(self, channels: int, quantiser: Quantiser) -> bool:
        shape = self.network.architecture
        return (shape.channels, shape.block) == (channels, quantiser.block) and quantiser.bits in self.bits

    def extra_repr(self) -> str:
        shape = self.network.architecture
        return describe_coverage(shape.channels, shape.block, self.bits)

    def _check(self, channels: int, quantiser: Quantiser) -> None:
        if not self.covers(channels, quantiser):
            given = describe_coverage(channels, quantiser.block, (quantiser.bits,))
            raise WeightsError(f"this refiner covers {self.extra_repr()}, but was given {given}")

    def _unrounded(self, seen: Observation, demosaic: bool) -> Solution:
        shape = seen.low.shape
        if shape[1] == PLANES and self.network.architecture.channels == 1:
            low, high = (bound.flatten(0, 1)[:, None] for bound in (seen.low, seen.high))
            extents = None if seen.extents is None else seen.extents.repeat_interleave(PLANES, 0)
            planes = self._unrounded(replace(seen, low=low, high=high, extents=extents), False)
            return Solution(planes.picture.view(shape))
        self._check(shape[1], seen.quantiser)
        return super()._unrounded(seen, demosaic)
