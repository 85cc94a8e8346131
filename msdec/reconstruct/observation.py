"""What a stream says about a picture: for each pixel, an interval that contains it, or nothing yet."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from msdec.format.settings import Layout, Overflow, Quantiser, interval
from msdec.reconstruct.extents import SUBIMAGES, column, inside


@dataclass(frozen=True)
class Observation:
    """A batch of pictures, as far as they have been received. All that a method may read.

    Attributes:
        low: The least value that each pixel can have, uint8 of shape (B, C, H, W).
        high: The greatest. A pixel that has not arrived has the interval 0 to 255.
        quantiser: The shift pattern, with subimage 0 in the top left corner.
        subimages: How many subimages have arrived.
        layout: The streams' layout, where it is known. A Bayer frame's channels are its planes.
        extents: If the pictures differ in size, each one's height, width and subimages; int32 of shape (B, 3).
        margins: For a frame of a sequence, how far above and to the left of each picture its shift pattern starts.
    """

    low: Tensor
    high: Tensor
    quantiser: Quantiser
    subimages: int
    layout: Layout | None = None
    extents: Tensor | None = None  # see Note [Extents]; `subimages` is then the largest, and all or none are whole
    margins: tuple[tuple[int, int], ...] | None = None

    @classmethod
    def from_levels(
        cls,
        levels: Tensor,
        quantiser: Quantiser,
        subimages: int,
        layout: Layout | None = None,
        extents: Tensor | None = None,
    ) -> Self:
        """The intervals (Eq. 6) of uint8 levels of shape (B, C, H, W).

        Under `wrap` the levels must have been unwrapped, which makes them the levels of `carry`.
        """
        first, last = interval(levels.short(), shift_map(quantiser, levels), quantiser.step)
        low, high = first.clamp_(0, 255), last.clamp_(0, 255)  # only a faulty encoder sends a level wholly above 255
        if quantiser.overflow is Overflow.CLAMP:
            high.masked_fill_(levels == quantiser.top, 255)
        if quantiser.overflow is Overflow.SUBTRACT:
            low.masked_fill_(levels == 0, 0)
        seen = cls(low.byte(), high.byte(), quantiser, subimages, layout, extents)
        if not seen.complete or extents is not None:
            missing = ~seen.received
            seen.low.masked_fill_(missing, 0)
            seen.high.masked_fill_(missing, 255)
        return seen

    @property
    def complete(self) -> bool:
        """Whether all N² subimages have arrived."""
        return self.subimages == self.quantiser.subimages

    @property
    def received(self) -> Tensor:
        """Which pixels have arrived, bool of shape (H, W); with `extents`, of shape (B, 1, H, W)."""
        if self.margins:
            received = ~is_missing(self)[:, :1]
            return received[0, 0] if self.extents is None else received
        arrived = subimage_map(self.quantiser, self.low) < subimage_counts(self)
        return arrived if self.extents is None else arrived & inside(self.low, self.extents)

    def bins(self) -> tuple[Tensor, Tensor]:
        """The uncut intervals: as the quantiser saw them, reaching past 0 and 255 so that each is at least Δ wide.

        An interval that the end of the range cuts short says "at most this", not "near my middle": without its
        missing part, black would decode as dark grey in a 3×3 texture. Returns int16 first and last values.
        """
        return widened(self.low.short(), self.high.short(), self.quantiser.step)

    def centres(self) -> Tensor:
        """The middle of each of the `bins`, float32 of shape (B, C, H, W)."""
        first, last = self.bins()
        return first.add_(last).float().mul_(0.5)

    def project(self, estimate: Tensor) -> Tensor:
        """The nearest uint8 picture that is consistent with the stream."""
        if estimate.is_floating_point():
            estimate = estimate.round().clamp_(0, 255).short().byte()  # faster in two steps than in one
        return estimate.maximum(self.low).minimum(self.high)


def widened(low: Tensor, high: Tensor, step: int | Tensor) -> tuple[Tensor, Tensor]:
    """`Observation.bins`, for intervals of a signed type."""
    lacking = (low - high + (step - 1)).clamp_(min=0)
    above = low.clamp(max=1).mul_(lacking)
    return low - lacking + above, high + above


def without_margins(seen: Observation, margins: Sequence[tuple[int, int]], height: int, width: int) -> Observation:
    """Cut each picture's margin away, leaving that size. No method takes the result; `mrf_energy` does."""

    def cut(bounds: Tensor) -> Tensor:
        return torch.stack([it[:, y : y + height, x : x + width] for it, (y, x) in zip(bounds, margins, strict=True)])

    extents = seen.extents
    if extents is not None:
        extents = extents - extents.new_tensor([(*margin, 0) for margin in margins])
    return replace(seen, low=cut(seen.low), high=cut(seen.high), extents=extents, margins=tuple(margins))


def subimage_counts(seen: Observation) -> int | Tensor:
    """How many subimages each picture has: one number for all, or shape (B, 1, 1, 1)."""
    return seen.subimages if seen.extents is None else column(seen.extents, SUBIMAGES)


def is_missing(seen: Observation) -> Tensor:
    """Which samples nothing is known of, bool of shape (B, C, H, W)."""
    return seen.high - seen.low == 255


def cores(seen: Observation) -> tuple[Tensor, Tensor]:
    """The first and last value at which each interval is likeliest, float32 (B, C, H, W).

    For an ordinary interval both are its centre. The wider ones of `clamp` and `subtract` have a flat core between
    two ordinary edges, and a missing pixel is all core.
    """
    first, last = seen.bins()
    inset = (seen.quantiser.step - 1) / 2
    missing = is_missing(seen)
    first = (first.float() + inset).masked_fill_(missing, -torch.inf)
    last = (last.float() - inset).masked_fill_(missing, torch.inf)
    return first, last


def _phases(quantiser: Quantiser, device: torch.device) -> Tensor:
    """The N×N subimage numbers. Computed on the device, since a copy from the host would synchronise."""
    index = torch.arange(quantiser.block, dtype=torch.int16, device=device)
    row = index[:, None]
    return row * quantiser.block + torch.where(row % 2 == 1, index.flip(0), index)


def _repeated(pattern: Tensor, like: Tensor) -> Tensor:
    height, width = like.shape[-2:]
    block = len(pattern)
    return pattern.repeat(1, -(-width // block)).repeat(-(-height // block), 1)[:height, :width]


def subimage_map(quantiser: Quantiser, like: Tensor) -> Tensor:
    """Each pixel's subimage, int16 of shape (H, W), with the size and device of `like`."""
    return _repeated(_phases(quantiser, like.device), like)


def shift_map(quantiser: Quantiser, like: Tensor) -> Tensor:
    """Each pixel's signed shift (Eq. 4), int16 of shape (H, W), with the size and device of `like`."""
    delta = shifts_of(_phases(quantiser, like.device), quantiser.step, quantiser.subimages)
    return _repeated(-delta if quantiser.overflow is Overflow.SUBTRACT else delta, like)


def shifts_of(subimage: Tensor, step: int | Tensor, count: int) -> Tensor:
    """δ (Eq. 3) of each `subimage`, in a pattern of `count`."""
    return (2 * step * subimage + count) // (2 * count) % step
