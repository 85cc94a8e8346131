"""The refiner: a small residual network that says where in its interval each pixel lies.

It works on cells of the shift pattern, so that the N² subimages are channels and each has weights of its own.
Stored weights depend on everything here; a change is a new architecture.
"""

from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from msdec.format.settings import Layout
from msdec.reconstruct.estimate import Estimate
from msdec.reconstruct.neural.inputs import Inputs
from msdec.reconstruct.precise import Conv2d, convolve


@dataclass(frozen=True)
class Architecture:
    """The shape of a network.

    Attributes:
        channels: 1, 3, or a mosaic's 4.
        block: N, the side of the shift pattern.
        width: Channels between the residual blocks.
        hidden: Channels within each.
        depth: How many there are.
        demosaics: Whether it has a second head, which corrects a mosaic's interpolated colours.
        follows_mrf: Whether it also sees the MRF's estimate, and says for each cell how much of that to take.
        denoises: Whether it may leave the intervals, to come nearer to a scene without the sensor's noise.
    """

    channels: int
    block: int
    width: int
    hidden: int
    depth: int
    demosaics: bool = False
    follows_mrf: bool = False
    denoises: bool = False

    @property
    def reach(self) -> int:
        """How many pixels away an input can still affect an output."""
        return (self.depth + 4) * self.block

    @property
    def sight(self) -> int:
        """How many cells around its own the network sees."""
        return self.depth + 2


class Convolution(NamedTuple):
    weight: Tensor
    bias: Tensor


class _Block(nn.Module):
    def __init__(self, width: int, hidden: int) -> None:
        super().__init__()
        self.gather = Conv2d(width, hidden, 3, padding=1)
        self.mix = Conv2d(hidden, width, 1)
        self.mix.weight.data *= 0.3  # start near the identity

    def forward(self, features: Tensor, inside: Tensor | None = None) -> Tensor:
        change = self.mix(self.gather(features).relu_())
        return change.add_(features) if inside is None else features.addcmul(change, inside)


class _ColourHead(nn.Module):
    """Mosaics are of two kinds, by the diagonal that is green; swapping red and blue gives the other two patterns.

    Each kind has its own bias on the trunk's input, and its own last layer. All start at zero, and so change nothing.
    """

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        outputs = 3 * (2 * architecture.block) ** 2
        self.hint = nn.Parameter(torch.zeros(2, architecture.width))
        self.weight = nn.Parameter(torch.zeros(2 * outputs, architecture.width, 3, 3))
        self.bias = nn.Parameter(torch.zeros(2 * outputs))


class Network(nn.Module):
    """Maps `Inputs` to an estimate in grey values."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        channels, width = architecture.channels, architecture.width
        phases = architecture.block**2
        samples, follows = channels * phases, architecture.follows_mrf
        self.centres = Conv2d(2 * samples if follows else samples, width, 3)
        self.facts = Conv2d((0 if follows else samples) + channels + phases + 1, width, 1)
        self.blocks = nn.Sequential(*(_Block(width, architecture.hidden) for _ in range(architecture.depth)))
        self.head = Conv2d(width, samples + follows, 3, padding=1)
        self.head.weight.data *= 0.1  # start near the intervals' middles
        if follows:  # or near the MRF's estimate
            cast(Tensor, self.head.bias).data[-1] = 1
        self.colours = _ColourHead(architecture) if architecture.demosaics else None

    def forward(self, inputs: Inputs, layout: Layout | None = None, demosaic: bool = False) -> Estimate:
        """`layout` matters only to a network that demosaics."""
        block = self.architecture.block
        centres, facts = (it.to(self.head.weight.dtype) for it in (inputs.centres, inputs.facts))
        features = self.features(centres, facts, inputs.inside, self.stem(layout))
        outputs = self.head(features).float().contiguous()
        output = F.pixel_shuffle(outputs[:, : self.architecture.channels * block**2], block)
        estimate = inputs.anchor + inputs.radius * output.tanh().where(inputs.bounded, output)
        if inputs.advice is not None:
            estimate = estimate + inputs.advice * F.interpolate(outputs[:, -1:], scale_factor=block)
        if not demosaic:
            return Estimate(estimate)
        colours = convolve(features, *self.colour_head(layout), padding=1)
        return Estimate(estimate, F.pixel_shuffle(colours.float().contiguous(), 2 * block) * inputs.unit)

    def features(self, centres: Tensor, facts: Tensor, inside: Tensor | None, stem: Convolution) -> Tensor:
        """The trunk's output. Outside a picture it is zero throughout, as a convolution's own padding would be."""
        features = self.facts(facts.contiguous(memory_format=torch.channels_last))
        features = features.add_(convolve(centres.contiguous(memory_format=torch.channels_last), *stem))
        if inside is not None:
            inside = inside.to(features.dtype)
            features = features * inside
        for block in self.blocks:
            features = block(features, inside)
        return features

    def stem(self, layout: Layout | None) -> Convolution:
        """The first convolution. Its weights for each channel's centres sum to zero, so it sees only their contrast."""
        channels = self.architecture.channels
        by_channel = self.centres.weight.unflatten(1, (-1, self.architecture.block**2))
        own, advice = by_channel[:, :channels], by_channel[:, channels:]
        weight = torch.cat([own - own.mean((2, 3, 4), keepdim=True), advice], 1).flatten(1, 2)
        assert self.centres.bias is not None
        hint = 0 if self.colours is None else self.colours.hint[_kind_of(layout)]
        return Convolution(weight, self.centres.bias + hint)

    def colour_head(self, layout: Layout | None) -> Convolution:
        """The convolution that gives the correction of red, green and blue for this pattern."""
        assert self.colours is not None
        weight, bias = (
            it.unflatten(0, (2, 3, -1))[_kind_of(layout)] for it in (self.colours.weight, self.colours.bias)
        )
        if layout in (Layout.BGGR, Layout.GBRG):
            weight, bias = weight.flip(0), bias.flip(0)
        return Convolution(weight.flatten(0, 1), bias.flatten())


def _kind_of(layout: Layout | None) -> int:
    return int(layout in (Layout.GRBG, Layout.GBRG))
