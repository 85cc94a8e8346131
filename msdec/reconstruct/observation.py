"""What a stream says about a picture: for each pixel, an interval that contains it, or nothing yet."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from msdec.format.settings import Overflow, Quantiser


@dataclass(frozen=True)
class Observation:
    """A batch of pictures of one shape, as far as they have been received. All that a method may read.

    Attributes:
        low: The least value that each pixel can have, uint8 of shape (B, C, H, W).
        high: The greatest. A pixel that has not arrived has the interval 0 to 255.
        quantiser: The shift pattern, with subimage 0 in the top left corner.
        subimages: How many subimages have arrived.
    """

    low: Tensor
    high: Tensor
    quantiser: Quantiser
    subimages: int

    @classmethod
    def from_levels(cls, levels: Tensor, quantiser: Quantiser, subimages: int) -> Self:
        """The intervals (Eq. 6) of uint8 levels of shape (B, C, H, W).

        Under `wrap` the levels must have been unwrapped, which makes them the levels of `carry`.
        """
        step, start = quantiser.step, levels.short() * quantiser.step
        start -= shift_map(quantiser, levels)
        low, high = start.clamp(min=0), (start + (step - 1)).clamp_(0, 255)
        if quantiser.overflow is Overflow.CLAMP:
            high.masked_fill_(levels == quantiser.top, 255)
        if quantiser.overflow is Overflow.SUBTRACT:
            low.masked_fill_(levels == 0, 0)
        low.clamp_(max=255)  # a level that no pixel can have, which only a faulty encoder sends
        if subimages < quantiser.subimages:
            missing = subimage_map(quantiser, levels) >= subimages
            low.masked_fill_(missing, 0)
            high.masked_fill_(missing, 255)
        return cls(low.byte(), high.byte(), quantiser, subimages)

    @property
    def complete(self) -> bool:
        return self.subimages == self.quantiser.subimages

    @property
    def received(self) -> Tensor:
        """Which pixels have arrived, bool of shape (H, W)."""
        return subimage_map(self.quantiser, self.low) < self.subimages

    def bins(self) -> tuple[Tensor, Tensor]:
        """The intervals as the quantiser saw them, reaching past 0 and 255 so that each is at least Δ wide.

        An interval that the end of the range cuts short says "at most this", not "near my middle": without its
        missing part, black would decode as dark grey in a 3×3 texture. Returns int16 first and last values.
        """
        low, high = self.low.short(), self.high.short()
        lacking = (low - high).add_(self.quantiser.step - 1).clamp_(min=0)
        above = low.clamp(max=1).mul_(lacking)
        return low.sub_(lacking).add_(above), high.add_(above)

    def centres(self) -> Tensor:
        """The middle of each bin, float32 of shape (B, C, H, W)."""
        first, last = self.bins()
        return first.add_(last).float().mul_(0.5)

    def project(self, estimate: Tensor) -> Tensor:
        """The nearest uint8 picture that is consistent with the stream."""
        if estimate.is_floating_point():
            estimate = estimate.round().clamp_(0, 255).short().byte()  # faster in two steps than in one
        return estimate.maximum(self.low).minimum(self.high)


def cores(seen: Observation) -> tuple[Tensor, Tensor]:
    """The first and last value at which each bin is likeliest, float32 (B, C, H, W).

    For an ordinary bin both are its centre. The wider bins of `clamp` and `subtract` have a flat core between two
    ordinary edges, and a missing pixel is all core.
    """
    (first, last), inset, missing = seen.bins(), (seen.quantiser.step - 1) / 2, ~seen.received
    return (first.float() + inset).masked_fill_(missing, -torch.inf), (last.float() - inset).masked_fill_(
        missing, torch.inf
    )


def _phases(quantiser: Quantiser, device: torch.device) -> Tensor:
    """The N×N subimage numbers. Computed on the device, since a copy from the host would synchronise."""
    index = torch.arange(quantiser.block, dtype=torch.int16, device=device)
    row = index[:, None]
    return row * quantiser.block + torch.where(row % 2 == 1, index.flip(0), index)


def _repeated(pattern: Tensor, like: Tensor) -> Tensor:
    (height, width), block = like.shape[-2:], len(pattern)
    return pattern.repeat(1, -(-width // block)).repeat(-(-height // block), 1)[:height, :width]


def subimage_map(quantiser: Quantiser, like: Tensor) -> Tensor:
    """Each pixel's subimage, int16 of shape (H, W), with the size and device of `like`."""
    return _repeated(_phases(quantiser, like.device), like)


def shift_map(quantiser: Quantiser, like: Tensor) -> Tensor:
    """Each pixel's signed shift (Eq. 4), int16 of shape (H, W), with the size and device of `like`."""
    step, count = quantiser.step, quantiser.subimages
    delta = (2 * step * _phases(quantiser, like.device) + count) // (2 * count) % step
    return _repeated(-delta if quantiser.overflow is Overflow.SUBTRACT else delta, like)
