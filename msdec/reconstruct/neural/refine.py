"""The `neural` method: run the refiner that covers a stream's settings."""

import os
from collections.abc import Callable
from functools import cache, reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.engine.devices import torch_threads
from msdec.errors import WeightsError
from msdec.format.settings import Layout, Quantiser
from msdec.reconstruct.mosaic import PLANES
from msdec.reconstruct.neural.network import Blocks, Inputs, Refiner, network_inputs
from msdec.reconstruct.neural.weights import MODELS, SHIPPED, Weights, describe_coverage, load_weights
from msdec.reconstruct.observation import Observation


def refine(seen: Observation, network: Refiner, blocks: Blocks | None = None) -> Tensor:
    """The network's estimate, float32 (B, C, H, W)."""
    height, width = seen.low.shape[-2:]
    inputs = network_inputs(seen)
    # The CPU gains nothing from a batch, and picks its convolution, and so its rounding, by the batch's size.
    parts = map(Inputs._make, zip(*(it.split(1 if it.is_cpu else len(it)) for it in inputs), strict=True))
    with torch.autocast("cuda" if seen.low.is_cuda else "cpu", enabled=False):  # whatever the caller has set
        estimate = torch.cat([network(part, blocks) for part in parts])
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
    bounds = F.pad(torch.cat([seen.low, 255 - seen.high], 1), (0, -width % block, 0, -height % block))
    bounds = _pooled(bounds, torch.maximum, block, block)

    def common_interval(radius: int) -> tuple[Tensor, Tensor]:
        low, room_above = _pooled(F.pad(bounds, (radius,) * 4), torch.maximum, 2 * radius + 1).float().chunk(2, 1)
        return low, 255 - room_above

    def per_pixel(tiles: Tensor) -> Tensor:
        across = torch.stack([tiles] * block, -1).flatten(-2)
        return torch.stack([across] * block, -2).flatten(-3, -2)[..., :height, :width]

    before, after = (block - 1) // 2, block // 2
    mean = F.pad(_pooled(estimate, torch.add, block) / block**2, (before, after, before, after), mode="replicate")
    estimate = mean.where(per_pixel(torch.le(*common_interval(1))), estimate)
    low, high = common_interval(radius)
    value = ((low + high) / 2).masked_fill(low == 0, 0).masked_fill(high == 255, 255)
    return per_pixel(value).where(per_pixel((low <= high) & (high - low <= step / block**2)), estimate)


def _pooled(image: Tensor, combine: Callable[[Tensor, Tensor], Tensor], side: int, stride: int = 1) -> Tensor:
    """Each square window, combined. On so few channels torch's own pooling takes several times as long."""
    for axis in (2, 3):
        image = reduce(combine, image.unfold(axis, side, stride).unbind(-1))
    return image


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
