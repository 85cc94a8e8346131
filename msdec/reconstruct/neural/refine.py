"""The `neural` and `neural-lite` methods: run a refiner, and keep flat regions flat."""

import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.reconstruct.estimate import Estimate
from msdec.reconstruct.extents import cells_in
from msdec.reconstruct.neural.inputs import network_inputs
from msdec.reconstruct.neural.network import Network
from msdec.reconstruct.observation import Observation
from msdec.reconstruct.windows import around, holds_window, pooled


def refine(seen: Observation, network: Network, guess: Tensor | None = None, demosaic: bool = False) -> Estimate:
    """The network's estimate, and with `demosaic` its correction. `guess` is the MRF's, if the network follows that."""
    with torch.autocast("cuda" if seen.low.is_cuda else "cpu", enabled=False):  # whatever the caller has set
        return refine_in_any_precision(seen, network, guess, demosaic)


def refine_in_any_precision(seen: Observation, network: Network, guess: Tensor | None, demosaic: bool) -> Estimate:
    height, width = seen.low.shape[-2:]
    estimate, correction = network(network_inputs(seen, guess, network.architecture.denoises), seen.layout, demosaic)
    estimate = settle(estimate[..., :height, :width], seen, network.architecture.sight)
    return Estimate(estimate, None if correction is None else correction[..., : 2 * height, : 2 * width])


def settle(estimate: Tensor, seen: Observation, sight: int) -> Tensor:
    """Keep flat regions flat. Phases and borders move the network's output by a fraction of a level; rounding shows it.

    Where one value would explain the 3×3 cells around a pixel, take the mean of an N×N window, which has no phase.
    Where one narrow interval explains all that the network sees, `sight` cells around, there is nothing to infer:
    take its middle, or black or white if it holds them.
    """
    block = seen.quantiser.block
    height, width = estimate.shape[-2:]
    if min(height, width) < block:
        return estimate
    padding = 0, cells_in(width, block) * block - width, 0, cells_in(height, block) * block - height
    bounds = F.pad(torch.cat([seen.low, 255 - seen.high], 1), padding)
    bounds = pooled(bounds, torch.maximum, block, block)
    is_large_enough = holds_window(estimate, block, seen.extents)

    def per_pixel(cells: Tensor) -> Tensor:
        across = torch.stack([cells] * block, -1).flatten(-2)
        return torch.stack([across] * block, -2).flatten(-3, -2)[..., :height, :width]

    low, high = _common_interval(bounds, 1)
    mean = around(estimate, torch.add, block, seen.extents) / block**2
    estimate = mean.where(per_pixel((low <= high) & is_large_enough), estimate)

    low, high = _common_interval(bounds, sight)
    value = ((low + high) / 2).masked_fill(low == 0, 0).masked_fill(high == 255, 255)
    is_narrow = (low <= high) & (high - low <= seen.quantiser.step / block**2)
    return per_pixel(value).where(per_pixel(is_narrow & is_large_enough), estimate)


def _common_interval(bounds: Tensor, radius: int) -> tuple[Tensor, Tensor]:
    """The intersection over the cells within `radius`. `bounds` holds each cell's low, and then its 255 − high."""
    low, room_above = pooled(F.pad(bounds, (radius,) * 4), torch.maximum, 2 * radius + 1).float().chunk(2, 1)
    return low, 255 - room_above
