"""The solvers of one device, with their kernels and weights kept warm."""

from dataclasses import replace
from functools import cache, lru_cache
from typing import TYPE_CHECKING

import torch

from msdec.engine.request import Method, Request, WeightsFile
from msdec.errors import WeightsError
from msdec.format.header import Header, quantiser_of
from msdec.kernels.select import operations_for, payload_decoder_for, select_kernels
from msdec.reconstruct import solvers
from msdec.reconstruct.mosaic import PLANES
from msdec.reconstruct.neural.network import Refiner
from msdec.reconstruct.neural.weights import (
    MODELS,
    SHIPPED,
    SHIPPED_LITE,
    Weights,
    describe_coverage,
    load_weights,
)
from msdec.reconstruct.solvers import Solver, Task

if TYPE_CHECKING:
    from msdec.kernels.payloads import DecodePayloads

_MOST_SOLVERS = 256
_MOST_OWN_WEIGHTS = 8


class Catalogue:
    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._solvers = lru_cache(_MOST_SOLVERS)(self._new_solver)
        self._own_weights = lru_cache(_MOST_OWN_WEIGHTS)(self._load_own)
        self._shipped_weights = cache(self._load_shipped)

    def check(self, request: Request) -> None:
        """Raise if the request could serve no stream at all."""
        select_kernels(self._device, request.kernels)
        if request.weights:
            self._own_weights(request.weights)

    def solver(self, request: Request, header: Header) -> Solver:
        """Raises if the weights or constants do not cover this kind of stream."""
        task = Task(header.layout, quantiser_of(header), request.demosaic and header.layout.is_bayer)
        if request.subimages or request.allow_partial:  # which must not keep pictures out of each other's batches
            request = replace(request, subimages=None, allow_partial=False)
        return self._solvers(request, task)

    def mixes_sizes(self, request: Request) -> bool:
        """Whether to pad pictures into one batch. On the CPU a batch saves little, and padding would cost more."""
        return self._device.type != "cpu" or request.kernels == "triton"

    def payload_decoder(self, request: Request) -> "DecodePayloads | None":
        return payload_decoder_for(self._device, select_kernels(self._device, request.kernels))

    def _new_solver(self, request: Request, task: Task) -> Solver:
        operations = operations_for(self._device, select_kernels(self._device, request.kernels))
        if request.method is Method.HEURISTIC:
            return solvers.heuristic_solver(task, operations)
        if request.method is Method.FAST:
            return solvers.fast_solver(task, operations)
        if request.method is Method.MRF:
            return solvers.mrf_solver(task, operations, request.params_for(task.quantiser.bits), self._device)
        return solvers.neural_solver(task, operations, self._network(request, task), self._device)

    def _network(self, request: Request, task: Task) -> Refiner:
        """A user's weights alone, or else the shipped ones. A user's grey ones may serve a mosaic, plane by plane."""
        quantiser, is_lite = task.quantiser, request.method is Method.NEURAL_LITE
        channels = PLANES if task.layout.is_bayer else task.layout.channels
        weights = self._own_weights(request.weights) if request.weights else self._shipped_weights(channels, is_lite)
        if weights.covers(channels, quantiser) or (task.layout.is_bayer and weights.covers(1, quantiser)):
            return weights.network
        owner = f"the weights in {request.weights.path}" if request.weights else "the shipped weights"
        options = f"--block {quantiser.block} --bits {quantiser.bits} --{MODELS[channels].lower()}{' --lite' * is_lite}"
        raise WeightsError(
            f"{owner} cover {weights}, "
            f"but this stream is {describe_coverage(channels, quantiser.block, (quantiser.bits,))}; use --method mrf, "
            f"or run `msdec train refiner IMAGES {options} -o my.safetensors` and pass --weights my.safetensors"
        )

    def _load_own(self, file: WeightsFile) -> Weights:
        with torch.inference_mode(False):
            return self._on_device(load_weights(file.path, file.data))

    def _load_shipped(self, channels: int, is_lite: bool) -> Weights:
        with torch.inference_mode(False):
            return self._on_device(load_weights((SHIPPED_LITE if is_lite else SHIPPED)[channels]))

    def _on_device(self, weights: Weights) -> Weights:
        weights.network.requires_grad_(False).eval().to(self._device)
        return weights
