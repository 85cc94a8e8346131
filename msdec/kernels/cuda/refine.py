"""A refiner on a GPU: cuDNN's convolutions, between a kernel for their inputs and one for their outputs."""

import copy
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.format.settings import Layout, Quantiser
from msdec.kernels.cuda.refiner_ends import estimate_from, known_of, network_inputs
from msdec.kernels.cuda.residual import add_mixed
from msdec.kernels.cuda.settle import settle
from msdec.kernels.probe import sample_observation
from msdec.kernels.stem import joined_stem
from msdec.reconstruct.estimate import Estimate
from msdec.reconstruct.neural.inputs import colour_unit
from msdec.reconstruct.neural.network import Convolution, Network
from msdec.reconstruct.observation import Observation
from msdec.reconstruct.precise import convolve

_ALIGNMENT = 8  # channels; tensor cores want multiples of this
_MOST_DRIFT = 0.25  # grey values that half precision may move the probe's estimate; others then stay within one


class _Layers(NamedTuple):
    """A network in one precision."""

    stem: Convolution
    network: Network
    colours: Convolution | None


_prepared: WeakKeyDictionary[Network, dict[Layout | None, _Layers]] = WeakKeyDictionary()


def refine(seen: Observation, network: Network, guess: Tensor | None, demosaic: bool) -> Estimate:
    known = _prepared.setdefault(network, {})
    if seen.layout not in known:
        known[seen.layout] = _prepare(network, seen.layout, precision_for(network, seen.low.device))
    return _run(seen, known[seen.layout], guess, demosaic)


def precision_for(network: Network, device: torch.device) -> torch.dtype:
    return torch.float16 if device.type == "cuda" and survives_half_precision(network) else torch.float32


def survives_half_precision(network: Network) -> bool:
    """A user's weights might overflow in it, or be more sensitive than ours."""
    shape = network.architecture
    seen = sample_observation(Quantiser(2, shape.block), shape.channels, shape.block**2, network.head.weight.device)
    guess = seen.centres() + 5 if shape.follows_mrf else None
    half, single = (
        _run(seen, _prepare(network, None, it), guess, False).samples for it in (torch.float16, torch.float32)
    )
    return bool((half - single).abs().max() <= _MOST_DRIFT)


def _prepare(network: Network, layout: Layout | None, precision: torch.dtype) -> _Layers:
    def converted(weight: Tensor, bias: Tensor) -> Convolution:
        return Convolution(weight.to(precision).contiguous(memory_format=torch.channels_last), bias.to(precision))

    weight, bias = joined_stem(network, layout)
    stem = converted(F.pad(weight, (0, 0, 0, 0, 0, -weight.shape[1] % _ALIGNMENT)), bias)
    colours = converted(*network.colour_head(layout)) if network.architecture.demosaics else None
    return _Layers(stem, copy.deepcopy(network).to(precision), colours)


def _run(seen: Observation, layers: _Layers, guess: Tensor | None, demosaic: bool) -> Estimate:
    known, network = known_of(seen, guess), layers.network
    inputs, inside = network_inputs(known, layers.stem.weight)
    with torch.autocast("cuda" if seen.low.is_cuda else "cpu", enabled=False):  # whatever the caller has set
        features = convolve(inputs.permute(0, 3, 1, 2), *layers.stem).mul_(inside)
        residual: Any
        for residual in network.blocks:
            hidden = residual.gather(features)
            features = add_mixed(features, hidden, residual.mix.weight, residual.mix.bias, inside)
        outputs = network.head(features).permute(0, 2, 3, 1).contiguous()
        colours = convolve(features, *layers.colours, padding=1) if demosaic and layers.colours else None
    estimate = settle(estimate_from(known, outputs, network.architecture.denoises), seen, network.architecture.sight)
    if colours is None:
        return Estimate(estimate)
    height, width = estimate.shape[2:]
    correction = F.pixel_shuffle(colours, 2 * seen.quantiser.block)[..., : 2 * height, : 2 * width]
    return Estimate(estimate, correction.float() * colour_unit(seen))
