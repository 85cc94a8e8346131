"""The `neural` method: run the refiner that covers a stream's settings."""

import os
from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.decoder.network import Inputs, Refiner, network_inputs
from msdec.decoder.observation import Observation
from msdec.errors import WeightsError
from msdec.format.settings import Quantiser
from msdec.weights import SHIPPED, Weights, describe_coverage, load_weights


def refine(seen: Observation, network: Refiner) -> Tensor:
    """The network's estimate, float32 (B, C, H, W)."""
    height, width = seen.low.shape[-2:]
    inputs = network_inputs(seen)
    # The CPU gains nothing from a batch, and picks its convolution, and so its rounding, by the batch's size.
    parts = map(Inputs._make, zip(*(it.split(1 if it.is_cpu else len(it)) for it in inputs), strict=True))
    with torch.autocast("cuda" if seen.low.is_cuda else "cpu", enabled=False):  # whatever the caller has set
        estimate = torch.cat([network(part) for part in parts])
    return _settle(estimate[..., :height, :width], seen)


def _settle(estimate: Tensor, seen: Observation) -> Tensor:
    """Remove the pattern's texture where one value would explain the 3×3 tiles around a pixel.

    Each subimage has its own weights, so in a flat region their outputs differ by a fraction of a level, which
    rounding would magnify. The mean over any N×N window is the same throughout such a region.
    """
    block, (height, width) = seen.quantiser.block, estimate.shape[-2:]
    if min(height, width) < block:
        return estimate
    bounds = F.max_pool2d(torch.cat([seen.low, 255 - seen.high], 1).float(), block, ceil_mode=True)
    low, room_above = F.max_pool2d(bounds, 3, 1, 1).chunk(2, 1)
    flat = (low + room_above <= 255).repeat_interleave(block, -1).repeat_interleave(block, -2)[..., :height, :width]
    before, after = (block - 1) // 2, block // 2
    mean = F.pad(F.avg_pool2d(estimate, block, 1), (before, after, before, after), mode="replicate")
    return mean.where(flat, estimate)


def _ready(path: str | os.PathLike[str], device: torch.device) -> Weights:
    weights = load_weights(path)
    weights.network.requires_grad_(False).to(device)
    return weights


_shipped = cache(_ready)


class Refiners:
    """The networks of one decoder: a user's weights alone, or else the shipped ones, each loaded when first needed."""

    def __init__(self, path: str | os.PathLike[str] | None, device: torch.device) -> None:
        self._path, self._device = path, device
        self._own = None if path is None else _ready(path, device)

    def covering(self, channels: int, quantiser: Quantiser) -> Refiner:
        weights = self._own or _shipped(SHIPPED[channels], self._device)
        if weights.covers(channels, quantiser):
            return weights.network
        options = f"--block {quantiser.block} --bits {quantiser.bits}{' --rgb' * (channels == 3)}"
        raise WeightsError(
            f"{'the shipped weights' if self._path is None else f'the weights in {self._path}'} cover {weights}, "
            f"but this stream is {describe_coverage(channels, quantiser.block, (quantiser.bits,))}; use --method mrf, "
            f"or run `msdec train refiner IMAGES {options} -o my.safetensors` and pass --weights my.safetensors"
        )
