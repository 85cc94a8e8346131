"""The *joiner*: one step of a sequence, for planes of any colour.

Note [The memory of a sequence]
-------------------------------
Where the scene stands still, a pixel's intervals in successive frames intersect to a ninth of their width. Noise and
motion spoil a plain intersection, so a small network decides how far to trust it. The memory of a plane has seven
channels: the last estimate, the two ends of a narrowed interval, and four that the network uses as it likes. Each
step cuts the narrowed interval to the new one, and mixes the estimate, the interval's middle and the frame as it
decodes alone. It then widens the interval again, by much where it has seen a change.

The result is moved into the new frame's own intervals. So it keeps every promise that the frame keeps alone.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from msdec.reconstruct.observation import widened
from msdec.reconstruct.precise import Conv2d, matmul
from msdec.reconstruct.windows import pooled

BLOCK = 3  # the network pools over cells of this side, each of which holds every shift once
REACH = 5 * BLOCK  # the rest of a cell, three more for the convolutions, and a pixel for the box filters
CHANNELS = 7

HIDDEN = CHANNELS - 3
CANDIDATES = 5
INPUTS = CANDIDATES + 5 + HIDDEN
WIDTH = 16
LARGEST_INPUT = 4.0

# The least reach that erased 95% of a meter's old digits. It costs the validation clips' prefixes up to 0.6 dB.
_CONTRADICTION, _FORGOTTEN = 0.5, 5  # in Δ; pixels around


class Planes(NamedTuple):
    """A frame as it decodes alone, and its intervals. Each is float32 (B, 1, H, W), with sides of whole cells."""

    alone: Tensor
    low: Tensor
    high: Tensor


def first_memory(frame: Planes) -> Tensor:
    """Return the memory after a sequence's first frame, whose picture is the one that it has alone."""
    return torch.cat([*frame, *[torch.zeros_like(frame.alone)] * HIDDEN], 1)


def without_contradictions(memory: Tensor, frame: Planes, bits: int) -> Tensor:
    """Forget the missing pixels near any that contradicts the memory, so that they are not filled from an old scene.

    The test is against the remembered interval. The estimate would not do: until a pixel has come, it is only a guess.
    """
    least, most = memory[:, 1:2], memory[:, 2:3]
    contradicts = torch.maximum(least - frame.high, frame.low - most) >= _CONTRADICTION * 2 ** (8 - bits)
    is_near = pooled(F.pad(contradicts, (_FORGOTTEN,) * 4), torch.logical_or, 2 * _FORGOTTEN + 1)
    return first_memory(frame).where(is_near & (frame.high - frame.low == 255), memory)


def picture_of(memory: Tensor, frame: Planes) -> Tensor:
    """Return the estimate in `memory`, within the intervals of the frame that was last joined to it."""
    return memory[:, :1].nan_to_num().clamp(frame.low, frame.high)


class Joiner(nn.Module):
    """See Note [The memory of a sequence].

    Args:
        bits: The values of M that it serves. Each has biases of its own.
    """

    def __init__(self, bits: tuple[int, ...]) -> None:
        super().__init__()
        self.bits = bits
        self.stem = nn.Linear(INPUTS, WIDTH, bias=False)
        self.biases = nn.Parameter(torch.zeros(len(bits), WIDTH, 1))
        self.blocks = nn.ModuleDict(
            {
                "near": Conv2d(WIDTH, WIDTH, 3, padding=1),
                "far": Conv2d(WIDTH, WIDTH, 3, padding=2, dilation=2),
                "mix": nn.Linear(WIDTH, WIDTH, bias=False),
            }
        )
        self.head = nn.Linear(WIDTH, CANDIDATES + 2 + HIDDEN)

    def forward(self, memory: Tensor, frame: Planes, bits: int) -> Tensor:
        """Return the memory after `frame`. Both memories are float32 (B, CHANNELS, H, W), in grey values."""
        alone, low, high = frame
        estimate, narrowed, hidden = memory.split([1, 2, HIDDEN], 1)
        step = 2 ** (8 - bits)
        unit = step / 4

        narrowed = narrowed.clamp(low, high)
        least, most = narrowed.split(1, 1)
        received = (255 - high + low).clamp(max=1)
        first, last = widened(low, high, step)
        centre = alone.lerp(first.lerp(last, 0.5), received)
        offsets = torch.cat([estimate, least.lerp(most, 0.5), centre, narrowed], 1) - alone
        means = _mean_of_nine(torch.cat([offsets[:, :2], alone], 1))
        candidates = [*offsets[:, :3].split(1, 1), means[:, :1], means[:, 2:] - alone]
        outside = estimate - estimate.clamp(low, high)
        inputs = torch.cat([*candidates, offsets[:, 3:], means[:, 1:2], outside, received * unit, hidden * unit], 1)
        inputs = inputs.div_(unit).clamp_(-LARGEST_INPUT, LARGEST_INPUT)

        gates, (nudge, doubt), hidden = self._decide(inputs, bits)
        result = alone.add(nudge, alpha=unit)
        for gate, candidate in zip([gates[0].sigmoid(), *gates[1:]], candidates, strict=True):
            result = result.addcmul(gate, candidate)
        result = result.clamp((low - unit).clamp_(min=0), (high + unit).clamp_(max=255))
        slack = doubt.square()
        least, most = least.sub(slack, alpha=unit), most.add(slack, alpha=unit)
        return torch.cat([result, least.maximum(low - 1), most.minimum(high + 1), F.hardtanh(hidden)], 1)

    def context(self, cells: Tensor) -> Tensor:
        """Return what each cell learns from its neighbours' mean features, which are (B, WIDTH, H / 3, W / 3)."""
        near = self.blocks["near"](cells).relu_()
        return self.blocks["far"](near).add_(near)

    def _decide(self, inputs: Tensor, bits: int) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...], Tensor]:
        """Run the network: two layers on each pixel, and between them two convolutions over the cells."""
        count, _, height, width = inputs.shape
        by_cell_rows = count, WIDTH, height // BLOCK, BLOCK, width

        def each(weight: Tensor) -> Tensor:
            return weight.expand(count, -1, -1)

        features = matmul(each(self.stem.weight), inputs.flatten(2))
        features = features.add_(self.biases[self.bits.index(bits)]).relu_()
        cells = _sum_of_three(features.view(by_cell_rows).sum(3)) / BLOCK**2
        context = self.context(cells).repeat_interleave(BLOCK, 3)
        features = matmul(each(self.blocks["mix"].get_parameter("weight")), features)
        features = features.view(by_cell_rows).add_(context[:, :, :, None]).relu_().flatten(2)
        outputs = matmul(each(self.head.weight), features).add_(self.head.bias[:, None])
        gates, others, hidden = outputs.view(count, -1, height, width).split([CANDIDATES, 2, HIDDEN], 1)
        return gates.split(1, 1), others.split(1, 1), hidden


Join: TypeAlias = Callable[[Joiner, Tensor, Planes, int], Tensor]  # `Joiner.forward`, or a kernel in its place


def _sum_of_three(rows: Tensor) -> Tensor:
    left, middle, right = rows.unflatten(-1, (-1, BLOCK)).unbind(-1)
    return left + middle + right


def _mean_of_nine(planes: Tensor) -> Tensor:
    """Take a 3×3 box filter as sums of slices, which on a CPU is several times quicker than pooling."""
    padded = F.pad(planes, (1, 1, 1, 1), "replicate")
    rows = (padded[:, :, :-2] + padded[:, :, 1:-1]).add_(padded[:, :, 2:])
    return (rows[..., :-2] + rows[..., 1:-1]).add_(rows[..., 2:]).div_(9)
