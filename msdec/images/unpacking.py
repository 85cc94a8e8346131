"""From a dump's bytes to its samples."""

import numpy as np

from msdec.images.packings import Dump, Family, Packing
from msdec.images.samples import stretched
from msdec.images.video import halved_rows

_RGB565 = ((11, 5), (5, 6), (0, 5))  # each colour's lowest bit, and its bits


def unpacked(data: bytes, dump: Dump) -> list[np.ndarray]:
    """Return the samples as they are stored, or RGB pixels; or three planes: Y, and Cb and Cr at half its size."""
    parts, offset, packing = [], 0, dump.packing
    for plane in dump.planes:
        parts.append(np.ndarray((plane.rows, plane.used), np.uint8, data, offset, (plane.stride, 1)))
        offset += plane.stored * plane.stride
    first = parts[0]
    match packing.family:
        case Family.SAMPLES:
            return [_samples(first, packing)[:, : dump.width]]
        case Family.RGB:
            words = first.view(f"{packing.order}u2")
            return [np.dstack([stretched(words >> low & (1 << bits) - 1, bits) for low, bits in _RGB565])]
        case Family.PLANAR:
            return parts
        case Family.SEMI_PLANAR:
            return [first, *(parts[1][:, packing.order.index(it) :: 2] for it in "uv")]
        case Family.INTERLEAVED:  # which has chroma on every row
            luma = first[:, packing.order.index("y") :: 2][:, : dump.width]
            return [luma, *(halved_rows(first[:, packing.order.index(it) :: 4]) for it in "uv")]


def depth_of(packing: Packing) -> int | None:
    """Return the bits of a sample, unless it has a word to itself, of which any part may be in use."""
    return None if packing.order else 8 * packing.size // packing.pixels


def _samples(rows: np.ndarray, packing: Packing) -> np.ndarray:
    if packing.pixels == 1:
        return rows.view(f"{packing.order}u{packing.size}")
    count, low_bits = packing.pixels, 8 // packing.pixels
    groups = rows.reshape(len(rows), -1, packing.size)
    lows = groups[..., count:] >> np.arange(0, 8, low_bits, dtype=np.uint8) & (1 << low_bits) - 1
    return (groups[..., :count].astype(np.uint16) << low_bits | lows).reshape(len(rows), -1)
