"""The solvers of one device, with their kernels and weights kept warm."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from msdec.engine.methods import Method
from msdec.engine.request import Request, WeightsFile
from msdec.errors import WeightsError
from msdec.format.header import Header, quantiser_of
from msdec.format.settings import Layout, Quantiser
from msdec.kernels.once import once
from msdec.kernels.select import (
    describe_kernels,
    join_for,
    may_decode_payloads,
    operations_for,
    payload_decoder_for,
    select_kernels,
)
from msdec.reconstruct.methods.base import Reconstructor
from msdec.reconstruct.methods.filters import WLS, Heuristic
from msdec.reconstruct.methods.mrf import MRF
from msdec.reconstruct.methods.refiner import Refiner
from msdec.reconstruct.neural.weights import MODELS, describe_coverage, load_weights, shipped
from msdec.reconstruct.operations import Operations
from msdec.reconstruct.sequence.joiner import Joiner, Planes
from msdec.reconstruct.sequence.weights import SHIPPED, load_joiner
from msdec.reconstruct.solvers import Solver, Task

if TYPE_CHECKING:
    from msdec.kernels.payloads import DecodePayloads

_MOST_SOLVERS = 256
_MOST_OWN_WEIGHTS = 8


class Catalogue:
    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._solvers = once(self._new_solver, _MOST_SOLVERS)
        self._solvers_by_stream = lru_cache(_MOST_SOLVERS)(self._solver_by_stream)
        self._own_weights = once(self._load_own, _MOST_OWN_WEIGHTS)
        self._shipped_weights = once(self._load_shipped)
        self._joiners = once(self._load_joiner, _MOST_OWN_WEIGHTS)

    def check(self, request: Request) -> None:
        """Raise if the request could serve no stream at all."""
        if request.kernels:
            self._kernels(request)
        for file in request.weights:
            self._own_weights(file)
        if request.sequence_weights:
            self.joiner(request)

    def joiner(self, request: Request) -> Joiner:
        return self._joiners(request.sequence_weights)

    def join(self, request: Request) -> Callable[[Tensor, Planes, int], Tensor]:
        """Return what runs the joiner's `forward` on this device."""
        return partial(join_for(self._kernels(request)), self.joiner(request))

    def solver(self, request: Request, header: Header) -> Solver:
        """Return the solver for a stream. Raises if the weights or constants do not cover its kind."""
        find = self._solver_by_stream if request.module else self._solvers_by_stream  # a cache would keep the module
        return find(request, header.layout, quantiser_of(header))

    def _solver_by_stream(self, request: Request, layout: Layout, quantiser: Quantiser) -> Solver:
        task = Task.of(layout, quantiser, request.demosaic, request.mode)
        return self.solver_for(request, replace(task, with_intervals=request.with_intervals))

    def solver_for(self, request: Request, task: Task) -> Solver:
        """Return the solver. Regions do not affect the choice, so they do not split batches."""
        if request.module:
            return request.module.solver(task, self._operations(request))
        return self._solvers(replace(request, subimages=None, allow_partial=False, region=None), task)

    def payload_decoder(self, request: Request) -> "DecodePayloads | None":
        return payload_decoder_for(self._device, self._kernels(request))

    def may_decode_payloads(self, request: Request) -> bool:
        return may_decode_payloads(self._device, self._kernels(request))

    def describe_kernels(self, request: Request) -> str:
        return describe_kernels(self._device, self._kernels(request))

    def _kernels(self, request: Request) -> str:
        return select_kernels(self._device, request.kernels)

    def _operations(self, request: Request) -> Operations:
        return operations_for(self._device, self._kernels(request))

    def _new_solver(self, request: Request, task: Task) -> Solver:
        with torch.inference_mode(False):  # its constants outlive the call that first needs them
            return Solver.of(self._method(request, task), task, self._operations(request))

    def _method(self, request: Request, task: Task) -> Reconstructor:
        match request.method:
            case Method.HEURISTIC:
                return Heuristic()
            case Method.FAST:
                return WLS()
            case Method.MRF:
                bits = task.quantiser.bits
                return MRF({bits: request.params_for(bits)}).freeze(self._device)
        return self._refiner(request, task)

    def _refiner(self, request: Request, task: Task) -> Refiner:
        """Take a user's weights, or else the shipped ones. A user's grey ones may serve a mosaic, plane by plane."""
        planes, suffix = len(task.layout.planes), request.method.suffix
        offered = [self._own_weights(file) for file in request.weights] or [self._shipped_weights(planes, suffix)]
        for channels in (planes, 1) if task.layout.is_bayer else (planes,):
            for refiner in reversed(offered):
                if refiner.covers(channels, task.quantiser):
                    return refiner
        owners = [f"the weights in {file.path}" for file in request.weights] or ["the shipped weights"]
        covered = ", and ".join(f"{owner} cover {it.extra_repr()}" for owner, it in zip(owners, offered, strict=True))
        raise WeightsError(f"{covered}, but {_needs_of(task, suffix)}")

    def _load_own(self, file: WeightsFile) -> Refiner:
        with torch.inference_mode(False):
            return Refiner(load_weights(file.path, file.data)).freeze(self._device)

    def _load_shipped(self, channels: int, suffix: str) -> Refiner:
        return Refiner(load_weights(shipped(channels, suffix))).freeze(self._device)

    def _load_joiner(self, file: WeightsFile | None) -> Joiner:
        with torch.inference_mode(False):
            joiner = load_joiner(file.path, file.data) if file else load_joiner(SHIPPED)
            return joiner.requires_grad_(False).to(self._device)


def _needs_of(task: Task, suffix: str) -> str:
    """Say which weights a stream needs, and how to get them."""
    quantiser, channels = task.quantiser, len(task.layout.planes)
    kind = describe_coverage(channels, quantiser.block, (quantiser.bits,))
    if task.layout is Layout.YCBCR420:
        kind = f"colour in 4:2:0, whose planes are decoded one by one, with weights for {kind}"
    options = (
        f"--block {quantiser.block} --bits {quantiser.bits} --{MODELS[channels].lower()}{suffix and f' -{suffix}'}"
    )
    return (
        f"this stream is {kind}; use --method mrf, "
        f"or run `msdec train refiner IMAGES {options} -o my.safetensors` and add --weights my.safetensors"
    )
