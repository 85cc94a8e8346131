"""Decoding `ans` payloads on a device: how they are laid out for it, and a check against the coder's definition."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from msdec.entropy.ans.stripes import find_parts, stripes_of
from msdec.format.header import Header
from msdec.format.source import Payloads

# The columns of the table of stripes. From PARTS on, each subimage has its part's start and end, and its samples.
PICTURE, TOP, HEIGHT, WIDTH, LANES, PITCH, SUBIMAGES, PARTS = range(8)
_MOST_SUBIMAGES = 9
COLUMNS = PARTS + 3 * _MOST_SUBIMAGES
MALFORMED = -1  # in place of a number of subimages

# Takes a header that stands for all, the int32 table, the uint8 bytes, and the shape (B, C, H, W) of a batch.
# Gives the uint8 levels of that shape, and a uint8 flag for each picture whose payloads are not valid.
DecodePayloads: TypeAlias = Callable[[Header, Tensor, Tensor, tuple[int, ...]], tuple[Tensor, Tensor]]


def lay_out(streams: Sequence[Payloads]) -> tuple[np.ndarray, bytes]:
    """The table of the streams' stripes, and all their payloads, joined. Every part lies within those."""
    rows = []
    offset = 0
    for picture, stream in enumerate(streams):
        stripes, segments = stripes_of(stream.header), stream.segments
        bounds = find_parts(stripes, segments)
        count = len(segments) if len(bounds) == len(segments) else MALFORMED
        for index, stripe in enumerate(stripes):
            row = [picture, stripe.top, stripe.height, stream.header.width, stripe.lanes, stripe.pitch, count]
            for own, samples in zip(bounds, stripe.samples, strict=False):
                row += offset + own[2 * index], offset + own[2 * index + 1], samples
            rows.append(row + [0] * (COLUMNS - len(row)))
        offset += sum(map(len, segments))
    return np.array(rows, np.int32), b"".join([segment for stream in streams for segment in stream.segments])


def decode_on(device: torch.device, decode: DecodePayloads, streams: Sequence[Payloads]) -> tuple[Tensor, Tensor]:
    """`decode` of streams of one kind, outside an engine."""
    table, data = lay_out(streams)
    headers = [stream.header for stream in streams]
    shape = len(streams), headers[0].channels, max(it.height for it in headers), max(it.width for it in headers)
    payloads = torch.from_numpy(np.frombuffer(bytearray(data), np.uint8))
    return decode(headers[0], torch.from_numpy(table).to(device), payloads.to(device), shape)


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
