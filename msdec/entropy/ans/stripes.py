"""How a picture is cut into stripes that decode apart, and how their parts share a payload. Needs no Numba."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from msdec.format.header import Header, as_coded, subimage_samples
from msdec.format.rectangle import Rectangle
from msdec.format.settings import ANS_BLOCK, Layout

MOST_LANES = 32
MARGIN = 2  # samples of a pass; as far as any tap reaches
LEAST_STATE = 1 << 16
STATE_BYTES = 4
LENGTH_BYTES = 4

_STRIPE_PIXELS = 1 << 20
_SAMPLES_PER_LANE = 4096  # a lane's state costs about three bytes, which is then under 1% of what it codes
_HAS_LENGTH = 1 << 31


class Stripe(NamedTuple):
    """Rows of a picture that are coded as a picture of their own.

    Attributes:
        lanes: How many rANS states take turns.
        pitch: How far a row of a pass is from the next, in positions. Any `MOST_LANES` in a row can be decoded at once.
        span: The positions of a pass, with a border as wide as any tap reaches.
        samples: How many each subimage has, over all planes.
    """

    top: int
    height: int
    lanes: int
    pitch: int
    span: int
    samples: Sequence[int]

    def is_needed_for(self, wanted: Sequence[Rectangle]) -> bool:
        """See `Frame.wanted`."""
        return not wanted or any(it.top < self.top + self.height and self.top < it.bottom for it in wanted)


def stripes_of(header: Header) -> tuple[Stripe, ...]:
    header = as_coded(header)
    return _stripes(header.height, header.width, header.layout)


@lru_cache(maxsize=128)  # each has at most 342 stripes, so this holds a few megabytes at worst
def _stripes(height: int, width: int, layout: Layout) -> tuple[Stripe, ...]:
    cell = 4 * ANS_BLOCK  # whole passes of a mosaic's planes
    rows = cell * (_STRIPE_PIXELS // (cell * max(width, 256)) + 1)
    plane_width = -(-width // 2) if layout.is_bayer else width
    pitch = max(-(-plane_width // (2 * ANS_BLOCK)), MOST_LANES) + MARGIN
    stripes = []
    for top in range(0, height, rows):
        samples = subimage_samples(min(rows, height - top), width, layout, ANS_BLOCK)
        lanes = 1 << (max(sum(samples) // _SAMPLES_PER_LANE, 1).bit_length() - 1)
        pass_rows = -(-min(rows, height - top) // (cell if layout.is_bayer else cell // 2))
        span = (pass_rows + 2 * MARGIN) * pitch + 2 * MARGIN
        stripes.append(Stripe(top, min(rows, height - top), min(lanes, MOST_LANES), pitch, span, samples))
    return tuple(stripes)


def join_parts(stripes: Sequence[Stripe], subimage: int, parts: Sequence[bytes]) -> bytes:
    """A subimage's payload. A coded part is at least `LENGTH_BYTES` shorter than its samples."""
    pieces = []
    for stripe, part in zip(stripes[:-1], parts, strict=False):
        if len(part) < stripe.samples[subimage]:
            pieces.append((_HAS_LENGTH | len(part)).to_bytes(LENGTH_BYTES))
        pieces.append(part)
    return b"".join([*pieces, parts[-1]])


def find_parts(stripes: Sequence[Stripe], payloads: Sequence[bytes], first: int = 0) -> list[list[int]]:
    """Where the parts lie in the joined `payloads`, which are of the subimages from `first` on.

    Returns:
        For each payload before any whose parts do not fit, the start and the end of each stripe's part, in turn.
    """
    found: list[list[int]] = []
    offset, (*others, last) = 0, stripes
    for subimage, payload in enumerate(payloads, first):
        bounds: list[int] = []
        start, size = 0, len(payload)
        for stripe in others:
            length = stripe.samples[subimage]
            if length and start < size and payload[start] >= 128:
                length = int.from_bytes(payload[start : start + LENGTH_BYTES]) % _HAS_LENGTH
                start += LENGTH_BYTES
                if length >= stripe.samples[subimage]:
                    return found
            bounds += offset + start, offset + start + length
            start += length
        if not 0 <= size - start <= last.samples[subimage]:
            return found
        found.append([*bounds, offset + start, offset + size])
        offset += size
    return found
