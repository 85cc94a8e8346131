"""Decoding `ans` payloads on a device: how they are laid out for it, and a check against the coder's definition."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from msdec.entropy.ans.stripes import find_parts, stripes_of
from msdec.format.header import Header, as_coded
from msdec.format.source import Frame

# The columns of the table of stripes. A stripe's slabs have SPAN positions each, and FIRST is the sum of the spans
# before it. From PARTS on, each subimage has its part's start and end, and its samples.
PICTURE, FIRST, SUBIMAGES, HEIGHT, WIDTH, LANES, PITCH, SPAN, PARTS = range(9)
_MOST_SUBIMAGES = 9
COLUMNS = PARTS + 3 * _MOST_SUBIMAGES
MALFORMED = -1  # in place of a number of subimages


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


def lay_out(streams: Sequence[Frame]) -> tuple[Stripes, bytes]:
    """The streams' stripes, and all their payloads, joined."""
    rows: list[list[int]] = []
    firsts, offset, position = [], 0, 0
    for picture, stream in enumerate(streams):
        header, segments = as_coded(stream.header), stream.segments
        stripes = stripes_of(header)
        bounds = find_parts(stripes, segments)
        count = len(segments) if len(bounds) == len(segments) else MALFORMED
        firsts.append(len(rows))
        for index, stripe in enumerate(stripes):
            row = [picture, position, count, stripe.height, header.width, stripe.lanes, stripe.pitch, stripe.span]
            for own, samples in zip(bounds, stripe.samples, strict=False):
                row += offset + own[2 * index], offset + own[2 * index + 1], samples
            rows.append(row + [0] * (COLUMNS - len(row)))
            position += stripe.span
        offset += sum(map(len, segments))
    data = b"".join([segment for stream in streams for segment in stream.segments])
    return Stripes(as_coded(streams[0].header), np.array(rows, np.int32), firsts), data


def decode_on(device: torch.device, decode: DecodePayloads, streams: Sequence[Frame]) -> tuple[Tensor, Tensor]:
    """The whole pictures' levels and their faults, for streams of one kind, outside an engine."""
    stripes, data = lay_out(streams)
    payloads = torch.from_numpy(np.frombuffer(bytearray(data), np.uint8))
    decoded = decode(stripes, torch.from_numpy(stripes.table).to(device), payloads.to(device))
    origins = [[first, 0, 0] for first in stripes.firsts]
    extents = [[it.height, it.width, it.subimages] for it in (as_coded(stream.header) for stream in streams)]
    shape = len(streams), stripes.header.channels, *np.max(extents, 0)[:2].tolist()
    tables = [torch.tensor(it, dtype=torch.int32, device=device) for it in (origins, extents)]
    return decoded.cut(tables[0], tables[1], shape), decoded.faults


def sample_difference(decode: DecodePayloads, device: torch.device) -> Tensor:
    """How far `decode` is from the definition on a small picture."""
    from msdec.encoder.encode import encode
    from msdec.entropy.ans.definition import decode_stripe
    from msdec.format.source import read_payloads

    y, x = np.mgrid[:12, :15]
    stream = read_payloads(encode((9 * x + 5 * y + x * y % 23).astype(np.uint8), coder="ans"), subimages=2)
    expected = decode_stripe(stream.header, stripes_of(stream.header)[0], stream.segments)
    levels, faults = decode_on(device, decode, [stream])
    return (levels[0].cpu().int() - torch.from_numpy(expected).int()).abs() + faults.cpu()
