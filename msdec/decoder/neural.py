"""The `neural` method: run the refiner that covers a stream's settings."""

import os
from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.decoder.devices import torch_threads
from msdec.decoder.mosaic import PLANES
from msdec.decoder.network import Inputs, Refiner, network_inputs
from msdec.decoder.observation import Observation
from msdec.errors import WeightsError
from msdec.format.settings import Layout, Quantiser
from msdec.weights import MODELS, SHIPPED, Weights, describe_coverage, load_weights


def refine(seen: Observation, network: Refiner) -> Tensor:
    """The network's estimate, float32 (B, C, H, W)."""
    height, width = seen.low.shape[-2:]
    inputs = network_inputs(seen)
    # The CPU gains nothing from a batch, and picks its convolution, and so its rounding, by the batch's size.
    parts = map(Inputs._make, zip(*(it.split(1 if it.is_cpu else len(it)) for it in inputs), strict=True))
    with torch.autocast("cuda" if seen.low.is_cuda else "cpu", enabled=False):  # whatever the caller has set
        estimate = torch.cat([network(part) for part in parts])
    return _settle(estimate[..., :height, :width], seen, network.architecture.depth + 2)


def _settle(estimate: Tensor, seen: Observation, radius: int) -> Tensor:
    """Keep flat regions flat. Phases and borders move the network's output by a fraction of a level; rounding shows it.

    Where one value would explain the 3×3 tiles around a pixel, take the mean of an N×N window, which has no phase.
    Where one narrow interval explains all that the network sees, `radius` tiles around, there is nothing to infer:
    take its middle, or black or white if it holds them.
    """
    block, step, (height, width) = seen.quantiser.block, seen.quantiser.step, estimate.shape[-2:]
    if min(height, width) < block:
        return estimate
    bounds = F.max_pool2d(torch.cat([seen.low, 255 - seen.high], 1).float(), block, ceil_mode=True)

    def common_interval(radius: int) -> tuple[Tensor, Tensor]:
        side = 2 * radius + 1
        widest = F.max_pool2d(F.max_pool2d(bounds, (1, side), 1, (0, radius)), (side, 1), 1, (radius, 0))
        low, room_above = widest.chunk(2, 1)
        return low, 255 - room_above

    def per_pixel(tiles: Tensor) -> Tensor:
        return tiles.repeat_interleave(block, -1).repeat_interleave(block, -2)[..., :height, :width]

    before, after = (block - 1) // 2, block // 2
    mean = F.pad(F.avg_pool2d(estimate, block, 1), (before, after, before, after), mode="replicate")
    estimate = mean.where(per_pixel(torch.le(*common_interval(1))), estimate)
    low, high = common_interval(radius)
    value = ((low + high) / 2).masked_fill(low == 0, 0).masked_fill(high == 255, 255)
    return per_pixel(value).where(per_pixel((low <= high) & (high - low <= step / block**2)), estimate)


def _ready(path: str | os.PathLike[str], device: torch.device) -> Weights:
    with torch_threads(1):  # on the caller's thread, which must not start an OpenMP team
        weights = load_weights(path)
    weights.network.requires_grad_(False).to(device)
    return weights


_shipped = cache(_ready)


class Refiners:
    """The networks of one decoder: a user's weights alone, or else the shipped ones, each loaded when first needed."""

    def __init__(self, path: str | os.PathLike[str] | None, device: torch.device) -> None:
        self._path, self._device = path, device
        self._own = None if path is None else _ready(path, device)

    def covering(self, layout: Layout, quantiser: Quantiser) -> Refiner:
        """The network for such a stream. A user's grey one may serve a Bayer frame, each plane apart."""
        channels = PLANES if layout.is_bayer else layout.channels
        weights = self._own or _shipped(SHIPPED[channels], self._device)
        if weights.covers(channels, quantiser) or (layout.is_bayer and weights.covers(1, quantiser)):
            return weights.network
        options = f"--block {quantiser.block} --bits {quantiser.bits} --{MODELS[channels].lower()}"
        raise WeightsError(
            f"{'the shipped weights' if self._path is None else f'the weights in {self._path}'} cover {weights}, "
            f"but this stream is {describe_coverage(channels, quantiser.block, (quantiser.bits,))}; use --method mrf, "
            f"or run `msdec train refiner IMAGES {options} -o my.safetensors` and pass --weights my.safetensors"
        )
