"""From slabs to the slots of a batch that is to be reconstructed, one lane a pixel."""

import torch
import triton.language as tl
from torch import Tensor

from msdec.entropy.ans.model import PASS_AT
from msdec.format.header import Header, quantiser_of
from msdec.format.settings import Overflow
from msdec.kernels.cuda.ans.stripe import ABSENT, COLUMNS, HEIGHT, PASSES, PERIOD, slabs_of
from msdec.kernels.cuda.launch import extent, for_each_pixel, kernel, locate, within

# The pass of each pixel of a row of the period, in six bits each.
_PASSES_BY_ROW = tl.constexpr(tuple(sum(number << 6 * x for x, number in enumerate(row)) for row in PASS_AT.tolist()))


def cut(
    header: Header, levels: Tensor, stripes: Tensor, origins: Tensor, extents: Tensor, shape: tuple[int, ...]
) -> Tensor:
    """See `Decoded.cut`."""
    slots = torch.empty(shape, dtype=torch.uint8, device=levels.device)
    flipped_from = quantiser_of(header).top if header.overflow is Overflow.SUBTRACT else 0
    order = sum(plane << 2 * channel for plane, (channel, _, _) in enumerate(header.layout.planes))
    arguments = levels, stripes, origins, extents, slots, len(header.layout.planes), order, flipped_from
    for_each_pixel(cut_kernel, shape, *arguments, IS_MOSAIC=header.layout.is_bayer)
    return slots


@kernel
def cut_kernel(
    levels: tl.tensor,
    stripes: tl.tensor,
    origins: tl.tensor,
    extents: tl.tensor,
    slots: tl.tensor,
    planes: int,
    order: int,
    flipped_from: int,
    channels: int,
    height: int,
    width: int,
    LANES: tl.constexpr,
    IS_MOSAIC: tl.constexpr,
) -> None:
    """Unless it is a mosaic, `order` has the plane of each channel, in two bits each."""
    slot_plane, pixel, y, x, valid = locate(height, width, LANES)
    rows, columns, _ = extent(extents, slot_plane // channels)
    first_stripe, top, left = extent(origins, slot_plane // channels)
    is_inside, stripe_height = within(y, x, rows, columns), tl.load(stripes + first_stripe * COLUMNS + HEIGHT)
    y, x = tl.where(is_inside, y + top, 0), x + left
    first, span, pitch = slabs_of(levels, stripes + (first_stripe + y // stripe_height) * COLUMNS, planes)
    y, plane = y % stripe_height, order >> 2 * (slot_plane % channels).to(tl.int32) & 3
    if IS_MOSAIC:
        plane, y, x = 2 * (y % 2) + x % 2, y // 2, x // 2
    passes = tl.zeros((LANES,), tl.int64)
    for row in tl.static_range(PERIOD):
        passes = tl.where(y % PERIOD == row, _PASSES_BY_ROW[row], passes)
    slab = plane * PASSES + ((passes >> 6 * (x % PERIOD)).to(tl.int32) & 63)
    level = tl.load(first + (slab * span + y // PERIOD * pitch + x // PERIOD), is_inside, ABSENT).to(tl.int32)
    tl.store(slots + pixel, tl.where(level == ABSENT, 0, tl.abs(flipped_from - level)).to(tl.uint8), valid)
