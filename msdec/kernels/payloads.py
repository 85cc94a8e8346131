"""Decoding `ans` payloads on a device: how they are laid out for it, and a check that the device gets them right."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from msdec.entropy.ans.stripes import MOST_LANES, Stripe, find_parts, stripes_of
from msdec.format.header import Header, as_coded
from msdec.format.settings import Coder, Layout, Quantiser
from msdec.format.source import Frame

# The columns of the table of stripes. A stripe's slabs have SPAN positions each, and FIRST is the sum of the spans
# before it. From PARTS on, each subimage has its part's start and end, and its samples.
PICTURE, FIRST, SUBIMAGES, HEIGHT, WIDTH, LANES, PITCH, SPAN, PARTS = range(9)
_MOST_SUBIMAGES = 9
COLUMNS = PARTS + 3 * _MOST_SUBIMAGES
MALFORMED = -1  # in place of a number of subimages
_SAMPLE_SIZES = (6, 15), (18, 200)  # the second has more samples in a row of a pass than there are lanes


class Stripes(NamedTuple):
    """The stripes of several streams of one kind, on the host.

    Attributes:
        header: Stands for all, except in size and subimages.
        table: int32 of shape (stripes, COLUMNS). Every part lies within the streams' payloads, joined.
        firsts: Each picture's first row in the table.
    """

    header: Header
    table: np.ndarray
    firsts: list[int]

    @property
    def pictures(self) -> int:
        return len(self.firsts)

    @property
    def positions(self) -> int:
        return int(self.table[:, SPAN].sum())

    @property
    def widest_span(self) -> int:
        return int(self.table[:, SPAN].max())

    @property
    def subimages(self) -> int:
        return max(int(self.table[:, SUBIMAGES].max()), 0)


class Decoded(NamedTuple):
    """Levels on a device.

    Attributes:
        faults: A uint8 flag for each picture whose payloads are not valid.
        cut: Gives windows of the pictures as uint8 levels of a shape (B, C, H, W). Before the shape, it takes two int32
            tables: each window's first stripe of its picture, top and left; and their extents.
    """

    faults: Tensor
    cut: Callable[[Tensor, Tensor, tuple[int, ...]], Tensor]


# Also takes the table and the joined payloads, on the device.
DecodePayloads: TypeAlias = Callable[[Stripes, Tensor, Tensor], Decoded]
StripesFor: TypeAlias = Callable[[Header], Sequence[Stripe]]


def lay_out(streams: Sequence[Frame], stripes_for: StripesFor = stripes_of) -> tuple[Stripes, bytes]:
    """The streams' stripes, and all their payloads, joined."""
    rows: list[list[int]] = []
    firsts, offset, position = [], 0, 0
    for picture, stream in enumerate(streams):
        header, segments = as_coded(stream.header), stream.segments
        stripes = stripes_for(header)
        bounds = find_parts(stripes, segments)
        count = len(segments) if len(bounds) == len(segments) else MALFORMED
        firsts.append(len(rows))
        for index, stripe in enumerate(stripes):
            needed = count if stripe.is_needed_for(stream.wanted) else 0
            row = [picture, position, needed, stripe.height, header.width, stripe.lanes, stripe.pitch, stripe.span]
            for own, samples in zip(bounds, stripe.samples, strict=False):
                row += offset + own[2 * index], offset + own[2 * index + 1], samples
            rows.append(row + [0] * (COLUMNS - len(row)))
            position += stripe.span
        offset += sum(map(len, segments))
    data = b"".join([segment for stream in streams for segment in stream.segments])
    return Stripes(as_coded(streams[0].header), np.array(rows, np.int32), firsts), data


def decode_on(
    device: torch.device, decode: DecodePayloads, streams: Sequence[Frame], stripes_for: StripesFor = stripes_of
) -> tuple[Tensor, Tensor]:
    """The whole pictures' levels and their faults, for streams of one kind, outside an engine."""
    stripes, data = lay_out(streams, stripes_for)
    payloads = torch.from_numpy(np.frombuffer(bytearray(data), np.uint8))
    decoded = decode(stripes, torch.from_numpy(stripes.table).to(device), payloads.to(device))
    origins = [[first, 0, 0] for first in stripes.firsts]
    extents = [[it.height, it.width, it.subimages] for it in (as_coded(stream.header) for stream in streams)]
    shape = len(streams), stripes.header.channels, *np.max(extents, 0)[:2].tolist()
    tables = [torch.tensor(it, dtype=torch.int32, device=device) for it in (origins, extents)]
    return decoded.cut(tables[0], tables[1], shape), decoded.faults


def sample_difference(decode: DecodePayloads, device: torch.device) -> Tensor:
    """Return how far `decode` is from the definition on two small pictures, one with a single lane and one with all."""
    from msdec.encoder.encode import new_header
    from msdec.encoder.quantise import level_table
    from msdec.entropy.ans.coder import encode_stripes
    from msdec.entropy.ans.definition import decode_stripe

    streams, expected = [], np.zeros((len(_SAMPLE_SIZES), 1, *_SAMPLE_SIZES[-1]), np.int32)
    for (height, width), levels in zip(_SAMPLE_SIZES, expected, strict=True):
        header = replace(new_header(width, height, Layout.GREY, Quantiser(), Coder.ANS), subimages=2)
        y, x = np.mgrid[:height, :width]
        picture, stripes = (9 * x + 5 * y + (x * x + 7 * y) ** 2 % 61).astype(np.uint8), _sample_stripes(header)
        segments = encode_stripes(header, stripes, picture[None], level_table(Quantiser()), header.subimages)
        streams.append(Frame(header, segments=segments))
        levels[:, :height, :width] = decode_stripe(header, stripes[0], segments)
    found, faults = decode_on(device, decode, streams, _sample_stripes)
    return (found.cpu().int() - torch.from_numpy(expected)).abs() + faults.cpu().max()


def _sample_stripes(header: Header) -> list[Stripe]:
    """Give a wide picture every lane. In a real stream only a large one has them all, and would take long to check."""
    [stripe] = stripes_of(header)
    return [stripe._replace(lanes=MOST_LANES) if (header.height, header.width) == _SAMPLE_SIZES[-1] else stripe]
