"""The four methods behind one interface."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from msdec.engine.options import Method
from msdec.errors import SettingsError
from msdec.format.settings import Layout, Quantiser
from msdec.kernels.select import select_operations
from msdec.reconstruct import wls
from msdec.reconstruct.heuristic import papers_heuristic
from msdec.reconstruct.mosaic import PLANES
from msdec.reconstruct.mrf import mrf
from msdec.reconstruct.mrf_params import MrfParams, load_params
from msdec.reconstruct.neural.refine import Refiners, refine
from msdec.reconstruct.observation import Observation

_BYTES_PER_SAMPLE = 96  # about the peak of the PyTorch definitions; the fused kernels need a third of it


@dataclass(frozen=True)
class Solver:
    """A method, set up for one kind of stream.

    Attributes:
        estimate: The picture before projection, shape (B, C, H, W).
        reach: How many pixels away the observation can still change it.
        bytes_per_pixel: Its working memory.
        joins_planes: Whether it takes a Bayer frame as four channels, and not as four grey pictures.
    """

    estimate: Callable[[Observation], Tensor]
    reach: int
    bytes_per_pixel: int
    joins_planes: bool = False


class Solvers:
    """One method on one device, with its weights or constants."""

    def __init__(
        self,
        method: Method,
        device: torch.device,
        weights: str | os.PathLike[str] | None,
        params: MrfParams | str | os.PathLike[str] | None,
    ) -> None:
        for name, value, owner in (("weights", weights, Method.NEURAL), ("params", params, Method.MRF)):
            if value is not None and method is not owner:
                raise SettingsError(f"{name} (--{name}) are for the {owner} method, not for {method}")
        if not isinstance(params, MrfParams | str | os.PathLike | None):
            raise SettingsError(f"params must be an MrfParams or the path of a file, not {type(params).__name__}")
        self._method, self.operations, self._refiners = method, select_operations(device), Refiners(weights, device)
        self._params = load_params(params) if isinstance(params, str | os.PathLike) else params

    def solver(self, layout: Layout, quantiser: Quantiser) -> Solver:
        """Raises if the weights or constants do not cover this kind of stream."""
        reach = quantiser.block + 2  # of the heuristic, which the next two start from
        memory = _BYTES_PER_SAMPLE * layout.channels
        if self._method is Method.HEURISTIC:
            return Solver(partial(papers_heuristic, operations=self.operations), reach, memory)
        if self._method is Method.FAST:
            return Solver(partial(wls.fast, operations=self.operations), reach + wls.REACH, memory)
        if self._method is Method.MRF:
            params = self._params_for(quantiser.bits)
            return Solver(partial(mrf, operations=self.operations, params=params), reach + params.steps, memory)
        network = self._refiners.covering(layout, quantiser)
        shape = network.architecture
        memory = _BYTES_PER_SAMPLE * shape.channels + 4 * (2 * shape.width + 2 * shape.hidden) // shape.block**2
        estimate = partial(refine, network=network, blocks=self.operations.fuse_blocks(network))
        return Solver(estimate, shape.reach, memory, shape.channels == PLANES)

    def _params_for(self, bits: int) -> MrfParams:
        if not isinstance(self._params, dict):
            return self._params or MrfParams.default(bits)
        if bits not in self._params:
            raise SettingsError(f"the params file has no constants for M = {bits}; run `msdec train mrf --bits {bits}`")
        return self._params[bits]
