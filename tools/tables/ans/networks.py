"""Training the 36 networks of one kind of plane together, in floating point and then in whole numbers."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from msdec.entropy.ans import model as spec
from msdec.entropy.ans.definition import at_pass, network_inputs
from msdec.entropy.ans.model import HIDDEN, INPUTS, PASSES, Networks
from msdec.format.settings import ANS_BITS, Layout, Overflow, Quantiser
from tools.tables.ans.pictures import Crops, random_levels

_BATCH = 512  # samples for each network
_RATE = 0.006
_ROUNDED_SHARE = 0.25  # the last part of training sees the network as the coder will
_USES = 3  # of each sample, on average; making one costs about as much as training on it
_MIX = ((Quantiser(3), 112), (Quantiser(2), 16), (Quantiser(4), 20), (Quantiser(3, 3, Overflow.CLAMP), 12))

# Whole numbers for each 1.0 of the real-valued network.
_ACTIVATION_UNIT = 32
_SUM_UNITS = [_ACTIVATION_UNIT << shift for shift in (spec.FIRST_SHIFT, spec.SECOND_SHIFT, spec.MEAN_SHIFT)]
_WEIGHT_UNITS = [_SUM_UNITS[0], _SUM_UNITS[1] // _ACTIVATION_UNIT, _SUM_UNITS[2] // _ACTIVATION_UNIT]
_MOST_SUM = 31_000  # leaves room for rounding below 2^15
_LEAST_SCALE, _SCALE_STEP = 0.02, 0.16  # levels, and the logarithm of the ratio between two scales
_BRIGHTNESS_DIVISOR = 8  # training is better conditioned with this input as small as the others


class _Samples(NamedTuple):
    """For each network. `features` is (PASSES, B, INPUTS + 2): centred inputs, and whether M is 2 or 4."""

    features: Tensor
    anchor: Tensor
    level: Tensor
    top: Tensor


def _batches(
    crops: Crops, layout: Layout, plane: int, taps: np.ndarray, random: np.random.Generator
) -> Iterator[_Samples]:
    centre = np.array([spec.MOST_DIFFERENCE] * spec.DIFFERENCES + [spec.MOST_BRIGHTNESS // 2], np.int8)
    while True:
        groups = []
        for quantiser, count in _MIX:
            planes = random_levels(crops, layout, quantiser, count, random)
            rows = []
            for number in range(PASSES):
                inputs, anchor = network_inputs(planes, plane, number, taps[number], quantiser)
                settings = [
                    np.full_like(anchor, it) for it in (quantiser.bits == 2, quantiser.bits == 4, quantiser.top)
                ]
                columns = [*(inputs - centre[:, None, None, None]), *settings, anchor, at_pass(planes[plane], number)]
                rows.append(np.stack(columns).reshape(len(columns), -1).T.copy())
            groups.append(np.stack(rows, 1))
        pool = torch.from_numpy(np.concatenate(groups))
        for _ in range(_USES):
            order = torch.from_numpy(random.permutation(len(pool)))
            for chosen in order.split(_BATCH)[:-1]:
                batch = pool.index_select(0, chosen).transpose(0, 1).contiguous().float()
                yield _Samples(batch[..., :-3], batch[..., -2], batch[..., -1], batch[..., -3])


def _rounded(values: Tensor, unit: int) -> Tensor:
    """To whole multiples of 1 / `unit`, with the gradient passed straight through."""
    return values + ((values * unit).round() / unit - values).detach()


def likelihood(mean: Tensor, scale: Tensor, level: Tensor, top: Tensor) -> Tensor:
    """The probability of `level` under a logistic law with a wider one mixed in. The ends take all that lies beyond.

    It only guides training: the coder's frequencies are counted afterwards.
    """
    sharpness = torch.exp(-_SCALE_STEP * scale) / _LEAST_SCALE
    side = torch.where(level > mean, -1.0, 1.0)  # mirrored, so that a far level's probability does not cancel away
    upper = (level + 0.5 + 1000 * (level == top) - mean) * sharpness * side
    lower = (level - 0.5 - 1000 * (level == 0) - mean) * sharpness * side
    narrow = upper.sigmoid() - lower.sigmoid()
    wide = (upper * 0.4).sigmoid() - (lower * 0.4).sigmoid()
    return (0.985 * narrow + 0.015 * wide) * side + 3e-5


class RealNetworks(torch.nn.Module):
    """The networks of one kind of plane, with real-valued weights of shape (PASSES, inputs, outputs)."""

    def __init__(self, generator: torch.Generator) -> None:
        super().__init__()
        shapes = (INPUTS + 2, HIDDEN), (HIDDEN, HIDDEN), (HIDDEN, 2)
        deviations = (0.12, 0.25, 0.05)
        self.weights = torch.nn.ParameterList(
            torch.randn(PASSES, *shape, generator=generator) * it for shape, it in zip(shapes, deviations, strict=True)
        )
        self.biases = torch.nn.ParameterList(torch.full((PASSES, 1, outputs), 0.3) for _, outputs in shapes)
        self.biases[-1].data[...] = torch.tensor([0.0, 2.0])

    def layers(self, rounded: bool) -> Iterator[tuple[Tensor, Tensor]]:
        divisors = torch.ones(INPUTS + 2, 1)
        divisors[spec.DIFFERENCES] = _BRIGHTNESS_DIVISOR
        weights = [self.weights[0] / divisors, *self.weights[1:]]
        for weight, bias, weight_unit, sum_unit in zip(weights, self.biases, _WEIGHT_UNITS, _SUM_UNITS, strict=True):
            yield (_rounded(weight, weight_unit), _rounded(bias, sum_unit)) if rounded else (weight, bias)

    def bits(self, samples: _Samples, rounded: bool) -> Tensor:
        """The mean cost of a sample, for each network."""
        *hidden, last = self.layers(rounded)
        values = samples.features
        for weight, bias in hidden:
            values = torch.nn.functional.hardtanh(
                bias.baddbmm(values, weight), 0, spec.MOST_ACTIVATION / _ACTIVATION_UNIT
            )
            if rounded:
                values = _rounded(values, _ACTIVATION_UNIT)
        offset, scale = last[1].mT.baddbmm(last[0].mT, values.mT).unbind(1)
        mean = (samples.anchor + offset).clamp(min=0).minimum(samples.top)
        scale = scale * (_SUM_UNITS[-1] >> spec.SCALE_SHIFT)
        beyond = scale - scale.clamp(0, spec.SCALES)
        return (0.01 * beyond.square() - likelihood(mean, scale - beyond, samples.level, samples.top).log2()).mean(1)

    @torch.no_grad()
    def confine(self) -> None:
        """See Note [Sums fit in 16 bits]. The first layer's inputs are too small to break it."""
        for weight, unit in zip(self.weights, _WEIGHT_UNITS, strict=True):
            weight.clamp_(-127 / unit, 127 / unit)
        for weight, bias, unit in zip(self.weights[1:], self.biases[1:], _SUM_UNITS[1:], strict=True):
            terms = weight * (spec.MOST_ACTIVATION / _ACTIVATION_UNIT)
            highest, lowest = (bias + part.sum(1, keepdim=True) for part in (terms.clamp(min=0), terms.clamp(max=0)))
            excess = (torch.maximum(highest, -lowest) * (unit / _MOST_SUM)).clamp(min=1)
            weight /= excess
            bias /= excess

    @torch.no_grad()
    def in_whole_numbers(self, taps: np.ndarray) -> Networks:
        layers = list(self.layers(rounded=True))
        first, second, last = (
            (weight.mT * unit).round().int().numpy() for (weight, _), unit in zip(layers, _WEIGHT_UNITS, strict=True)
        )
        biases = [(bias[:, 0] * unit).round().int().numpy() for (_, bias), unit in zip(layers, _SUM_UNITS, strict=True)]
        # The coder's inputs are not centred, and its shifts round down.
        bias = biases[0] + (1 << spec.FIRST_SHIFT) // 2
        bias -= spec.MOST_DIFFERENCE * first[..., : spec.DIFFERENCES].sum(2)
        bias -= spec.MOST_BRIGHTNESS // 2 * first[..., spec.DIFFERENCES]
        by_bits = {2: bias + first[..., INPUTS], 3: bias, 4: bias + first[..., INPUTS + 1]}
        first_bias = np.stack([by_bits[bits] for bits in ANS_BITS], 1)
        second_bias = biases[1] + (1 << spec.SECOND_SHIFT) // 2
        return Networks(taps, first[..., :INPUTS], first_bias, second, second_bias, last, biases[2])


def train(
    networks: RealNetworks,
    crops: Crops,
    layout: Layout,
    plane: int,
    taps: np.ndarray,
    steps: int,
    random: np.random.Generator,
) -> float:
    """Returns the bits a sample over the last steps."""
    optimiser = torch.optim.Adam(networks.parameters(), betas=(0.9, 0.99), fused=True)
    costs = []
    for step, samples in zip(range(steps), _batches(crops, layout, plane, taps, random), strict=False):
        optimiser.param_groups[0]["lr"] = _RATE * min((step + 1) / 100, 1 - step / steps)
        bits = networks.bits(samples, rounded=step >= steps * (1 - _ROUNDED_SHARE))
        optimiser.zero_grad()
        bits.sum().backward()
        optimiser.step()
        networks.confine()
        costs.append(bits.mean().item())
    return float(np.mean(costs[-1000:]))
