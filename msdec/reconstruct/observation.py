"""What a stream says about a picture: for each pixel, an interval that contains it, or nothing yet.

Note [Straight through]
-----------------------
Quantising has no gradient of its own. So where a picture needs one, `Microshift` gives bounds in float32, with the
same values as ever, which move with their pixel. Every definition takes bounds of either type. The kernels take uint8.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils import _pytree
from torch.utils.data._utils.collate import default_collate_fn_map

from msdec.errors import SettingsError
from msdec.format.settings import Layout, Overflow, Quantiser, interval
from msdec.reconstruct.extents import SUBIMAGES, cells_in, column, inside


@dataclass(frozen=True)
class Observation:
    """A batch of pictures, as far as they have been received. All that a method may read.

    A `DataLoader` collates and pins it, and `torch.export` takes it as an input.

    Attributes:
        low: The least value that each pixel can have, uint8 of shape (B, C, H, W). It is float32 where it
            carries the gradient of a picture that `nn.Microshift` was given.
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
    extents: Tensor | None = None  # see Note [Extents]; `subimages` is then N² only if all are whole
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

    @classmethod
    def cat(cls, observations: Sequence[Self]) -> Self:
        """Join batches of one layout and quantiser. Smaller pictures fill the top left of their slots."""
        if not observations:
            raise SettingsError("a batch takes one observation or more")
        first = observations[0]
        for index, other in enumerate(observations):
            if _kind_of(other) != _kind_of(first):
                raise SettingsError(
                    f"item {index} is {_kind_of(other)}, and cannot share a batch with {_kind_of(first)}"
                )
        height, width = (max(it.low.shape[axis] for it in observations) for axis in (2, 3))

        def padded(bound: Tensor, value: int) -> Tensor:
            return F.pad(bound, (0, width - bound.shape[3], 0, height - bound.shape[2]), value=value)

        alike = all(it.extents is None and _size_of(it) == _size_of(first) for it in observations)
        margins = tuple(margin for it in observations for margin in it.margins or [(0, 0)] * len(it.low))
        return replace(
            first,
            low=torch.cat([padded(it.low, 0) for it in observations]),
            high=torch.cat([padded(it.high, 255) for it in observations]),
            subimages=max((it.subimages for it in observations if not it.complete), default=first.subimages),
            extents=None if alike else torch.cat([_extents_of(it) for it in observations]),
            margins=margins if any(map(any, margins)) else None,
        )

    def to(self, device: str | torch.device, non_blocking: bool = False) -> Self:
        """Return the same on another device."""
        return _pytree.tree_map_only(Tensor, lambda it: it.to(device, non_blocking=non_blocking), self)

    def pin_memory(self) -> Self:
        """Return a copy in pinned memory, from which `to` need not block."""
        return _pytree.tree_map_only(Tensor, Tensor.pin_memory, self)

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
        signed = torch.promote_types(self.low.dtype, torch.int16)
        return widened(self.low.to(signed), self.high.to(signed), self.quantiser.step)

    def centres(self) -> Tensor:
        """The middle of each of the `bins`, float32 of shape (B, C, H, W)."""
        first, last = self.bins()
        return first.add_(last).float().mul_(0.5)

    def project(self, estimate: Tensor) -> Tensor:
        """The nearest uint8 picture that is consistent with the stream."""
        if self.low.is_floating_point():
            estimate = rounded(estimate)
        elif estimate.is_floating_point():
            estimate = estimate.round().clamp_(0, 255).short().byte()  # faster in two steps than in one
        return within(estimate, self.low, self.high)


def _kind_of(seen: Observation) -> str:
    return f"{seen.layout or f'in {seen.low.shape[1]} channels'}, {seen.quantiser.describe()}"


def _size_of(seen: Observation) -> tuple[int, ...]:
    return *seen.low.shape[2:], seen.subimages


def _extents_of(seen: Observation) -> Tensor:
    if seen.extents is not None:
        return seen.extents
    return torch.tensor([_size_of(seen)] * len(seen.low), dtype=torch.int32, device=seen.low.device)


def _taken_apart(seen: Observation) -> tuple[list[tuple[_pytree.KeyEntry, Tensor]], list]:
    """Return the tensors by their names, and the rest as JSON can hold it."""
    names, quantiser = ("low", "high") if seen.extents is None else ("low", "high", "extents"), seen.quantiser
    layout, margins = seen.layout and seen.layout.value, [list(it) for it in seen.margins or ()]
    settings = [quantiser.bits, quantiser.block, quantiser.overflow.value, seen.subimages, layout, margins]
    return [(_pytree.GetAttrKey(name), getattr(seen, name)) for name in names], settings


def _put_together(tensors: Iterable[Tensor], settings: list) -> Observation:
    (low, high, *extents), (bits, block, overflow, subimages, layout, margins) = tensors, settings
    quantiser, margins = Quantiser(bits, block, Overflow(overflow)), tuple(map(tuple, margins)) or None
    return Observation(low, high, quantiser, subimages, layout and Layout(layout), next(iter(extents), None), margins)


_pytree.register_pytree_node(
    Observation,
    lambda seen: ([tensor for _, tensor in _taken_apart(seen)[0]], _taken_apart(seen)[1]),
    _put_together,
    serialized_type_name="msdec.Observation",
    flatten_with_keys_fn=_taken_apart,
)
default_collate_fn_map[Observation] = lambda batch, **_: Observation.cat(batch)


def rounded(values: Tensor) -> Tensor:
    """Round, and pass the gradient straight through."""
    return values.detach().round() + (values - values.detach())


def within(values: Tensor, least: Tensor, most: Tensor) -> Tensor:
    """Clamp. `Tensor.clamp` would lose the gradient of bounds that are equal."""
    return values.maximum(least).minimum(most)


def widened(low: Tensor, high: Tensor, step: int | Tensor) -> tuple[Tensor, Tensor]:
    """`Observation.bins`, for intervals of a signed type."""
    lacking = (low - high + (step - 1)).clamp_(min=0)
    above = low.detach().clamp(max=1).mul_(lacking)
    return low - lacking + above, high + above


def without_margins(seen: Observation, margins: Sequence[tuple[int, int]], height: int, width: int) -> Observation:
    """Cut each picture's margin away, leaving that size. `with_margin` undoes this."""

    def cut(bounds: Tensor) -> Tensor:
        return torch.stack([it[:, y : y + height, x : x + width] for it, (y, x) in zip(bounds, margins, strict=True)])

    extents = seen.extents
    if extents is not None:
        extents = extents - extents.new_tensor([(*margin, 0) for margin in margins])
    return replace(seen, low=cut(seen.low), high=cut(seen.high), extents=extents, margins=tuple(margins))


def with_margin(seen: Observation, index: int) -> Observation:
    """Return one picture of a batch as the decoder takes it, with its margin."""
    assert seen.margins is not None
    (top, left), block = seen.margins[index], seen.quantiser.block
    low, high = (margin_around(it[index, None], top, left, block) for it in (seen.low, seen.high))
    extents = None if seen.extents is None else seen.extents[index, None] + seen.extents.new_tensor([top, left, 0])
    return replace(seen, low=low, high=high, extents=extents, margins=None)


def margin_around(planes: Tensor, top: int, left: int, period: int) -> Tensor:
    """Put lines above and to the left, which repeat the nearest samples of the same subimages."""
    for axis, lines in ((2, top), (3, left)):
        places = torch.arange(-lines, planes.shape[axis], device=planes.device)
        planes = planes.index_select(axis, places.where(places >= 0, places % period).clamp(max=planes.shape[axis] - 1))
    return planes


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
    return pattern.repeat(1, cells_in(width, block)).repeat(cells_in(height, block), 1)[:height, :width]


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
