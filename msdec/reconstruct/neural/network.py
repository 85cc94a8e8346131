"""The refiner: a small residual network that says where in its interval each pixel lies.

It works on tiles of the shift pattern, so that the N² subimages are channels and each has weights of its own.
Stored weights depend on everything here and on `fill_missing`; a change to either is a new architecture.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from msdec.format.settings import Overflow
from msdec.reconstruct.interpolate import fill_missing
from msdec.reconstruct.observation import Observation

Blocks = Callable[[Tensor], Tensor]  # the residual blocks, on features that they may overwrite

_OVERSHOOT = 1.05  # lets tanh reach the ends of an interval, where black and white lie


@dataclass(frozen=True)
class Architecture:
    """The shape of a network: its channels (1, 3, or a mosaic's 4), the pattern's N, and the size of its trunk."""

    channels: int
    block: int
    width: int
    hidden: int
    depth: int

    @property
    def reach(self) -> int:
        """How many pixels away an input can still affect an output."""
        return (self.depth + 4) * self.block


class Inputs(NamedTuple):
    """An observation as the network takes it. Unlike observations, these stack across settings and prefixes.

    Attributes:
        centres: Bin centres in units of Δ/2, shape (B, C·N², H/N, W/N). The network sees only their differences.
        facts: Interval widths, brightness, what is missing, and M, at the same resolution.
        anchor: The estimate for an output of zero, shape (B, C, H, W).
        radius: What an output of one adds to it.
        bounded: Where the output is confined to an interval, bool of shape (B, 1, H, W).
    """

    centres: Tensor
    facts: Tensor
    anchor: Tensor
    radius: Tensor
    bounded: Tensor


def network_inputs(seen: Observation) -> Inputs:
    """Prepare `seen`, extended to whole tiles."""
    block, step = seen.quantiser.block, seen.quantiser.step
    seen = replace(seen, low=_whole_tiles(seen.low, block), high=_whole_tiles(seen.high, block))
    batch, channels = seen.low.shape[:2]
    low, high, received = seen.low.float(), seen.high.float(), seen.received.expand(batch, 1, -1, -1)
    centres = fill_missing(seen.centres(), seen)
    # `subtract` is `clamp` on the negative picture. Showing it so spares the network a second order of shifts.
    sign = -1 if seen.quantiser.overflow is Overflow.SUBTRACT else 1
    tiles = F.pixel_unshuffle((centres - 127.5) * (2 * sign / step), block)
    brightness = tiles.unflatten(1, (channels, -1)).mean(2) * (step / 256)
    widths = F.pixel_unshuffle(((high - low + 1) * (2 / step) - 2) * received, block)
    missing = F.pixel_unshuffle((~received).float(), block)
    bits = torch.full_like(brightness[:, :1], seen.quantiser.bits - 3)
    return Inputs(
        centres=tiles,
        facts=torch.cat([widths, brightness, missing, bits], 1),
        anchor=((low + high) / 2).where(received, centres),
        radius=((high - low) * (_OVERSHOOT / 2)).where(received, step) * sign,
        bounded=received,
    )


def _whole_tiles(image: Tensor, block: int) -> Tensor:
    """Complete ragged tiles from the tiles before them, which have the same shifts, or else from the edge."""
    for axis in (-2, -1):
        length = image.shape[axis]
        if short := -length % block:
            if length > block:
                image = torch.cat([image, image.narrow(axis, length - block, short)], axis)
            else:
                image = torch.cat([image, *[image.narrow(axis, length - 1, 1)] * short], axis)
    return image


class _Block(nn.Module):
    def __init__(self, width: int, hidden: int) -> None:
        super().__init__()
        self.gather = nn.Conv2d(width, hidden, 3, padding=1)
        self.mix = nn.Conv2d(hidden, width, 1)
        self.mix.weight.data *= 0.3  # start near the identity

    def forward(self, features: Tensor) -> Tensor:
        return self.mix(self.gather(features).relu_()).add_(features)


class Refiner(nn.Module):
    """Maps `Inputs` to an estimate in grey levels, shape (B, C, H, W)."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        channels, phases, width = architecture.channels, architecture.block**2, architecture.width
        self.centres = nn.Conv2d(channels * phases, width, 3)
        self.facts = nn.Conv2d(channels * phases + channels + phases + 1, width, 1)
        self.blocks = nn.Sequential(*(_Block(width, architecture.hidden) for _ in range(architecture.depth)))
        self.head = nn.Conv2d(width, channels * phases, 3, padding=1)
        self.head.weight.data *= 0.1  # start near the interval centres

    def forward(self, inputs: Inputs, blocks: Blocks | None = None) -> Tensor:
        """`blocks` stands in for the network's own."""
        # Weights that sum to zero over each picture channel ignore its brightness and see only its contrast.
        weight = self.centres.weight.unflatten(1, (self.architecture.channels, -1))
        weight = (weight - weight.mean((2, 3, 4), keepdim=True)).flatten(1, 2)
        centres = F.pad(inputs.centres, (1, 1, 1, 1), mode="replicate").contiguous(memory_format=torch.channels_last)
        features = self.facts(inputs.facts.contiguous(memory_format=torch.channels_last))
        features = features.add_(F.conv2d(centres, weight, self.centres.bias))
        features = (self.blocks if blocks is None else blocks)(features)
        output = F.pixel_shuffle(self.head(features).float().contiguous(), self.architecture.block)
        return inputs.anchor + inputs.radius * output.tanh().where(inputs.bounded, output)
