"""The header of a `.msh` stream: what the picture is and how it was coded."""

import struct
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache

import numpy as np

from msdec.errors import DamagedError, LimitError, MsdecError, NewerVersionError
from msdec.format.chroma import canvas_size, places_on_canvas
from msdec.format.limits import MAX_METADATA
from msdec.format.margin import margin_for, margin_sizes
from msdec.format.settings import BITS, BLOCKS, Coder, Layout, Overflow, Quantiser, whole_number

MAGIC = b"\x89MSH"
VERSION = 1

_FIXED = struct.Struct("<IIBBBBBBI")  # width, height, layout, N, M, overflow, coder, table, frame tag
_BODY_START, _FRAME_TAG_BYTES = 11, 4  # the body follows the signature and its own length
_FIELD = struct.Struct("<BI")  # tag, length
_ICC_TAG, _MARGIN_TAG = 1, 7
_LAYOUTS, _RULES, _CODERS = list(Layout), list(Overflow), list(Coder)  # by their codes
MAX_BODY = _FIXED.size + MAX_METADATA

# The most bits that a sample can take.
_MOST_BITS = {
    Coder.GOLOMB: 26,  # 7 to end a run, 12 to escape and 7 for its rank
    Coder.RANGE: 8,  # a subimage that cannot be shrunk is stored, at one byte a sample
    Coder.ANS: 8,
    Coder.MICRO: 16,
}

_quantiser = cache(Quantiser)  # the caches keyed on a quantiser are quicker with the very same one


@dataclass(frozen=True, kw_only=True)
class Header:
    """What `msdec.info` reports.

    Attributes:
        bits: M, the bits kept of each pixel.
        block: N, the side of the shift pattern.
        table: Which of the coder's frozen tables the stream needs.
        icc: The picture's ICC profile, if it has one.
        fields: The other optional fields, as pairs of a tag and its bytes; `docs/format.md` lists the tags.
        margin: In a frame of a sequence, the lines of filler above and to the left that move the shift pattern. They
            are no part of `width` and `height`.
        subimages: How many segments were verified.
        stopped: Whether the sender ended the frame early, on purpose.
    """

    width: int
    height: int
    layout: Layout
    bits: int
    block: int
    overflow: Overflow
    coder: Coder
    table: int
    icc: bytes | None = field(default=None, repr=False)
    fields: tuple[tuple[int, bytes], ...] = field(default=(), repr=False)
    margin: tuple[int, int] | None = None
    subimages: int = 0
    stopped: bool = False

    @property
    def channels(self) -> int:
        """3 for RGB and for YCbCr, which decodes to RGB; 1 for grey, and for a Bayer mosaic."""
        return self.layout.channels

    @property
    def bayer(self) -> str | None:
        """The mosaic's pattern, such as "RGGB", or None."""
        return self.layout.value if self.layout.is_bayer else None

    @property
    def complete(self) -> bool:
        """Whether all N² subimages were verified."""
        return self.subimages == self.block**2


def quantiser_of(header: Header) -> Quantiser:
    return _quantiser(header.bits, header.block, header.overflow)


def frame_kind(header: Header) -> tuple[object, ...]:
    """Return what a camera's frames must have in common for one to say anything about the next."""
    return header.width, header.height, header.layout, quantiser_of(header)


def with_margin(header: Header, frame: int | None) -> Header:
    """Give the header the margin for a user's `frame` number, if there is one."""
    if frame is None:
        return header
    return replace(header, margin=margin_for(whole_number(frame, range(1 << 63), "frame"), header.block, header.layout))


def padded(header: Header) -> Header:
    """Describe the picture and its margin as one picture, which starts on the shift pattern's first pixel."""
    if header.margin is None:
        return header
    return replace(header, height=header.height + header.margin[0], width=header.width + header.margin[1], margin=None)


def as_coded(header: Header) -> Header:
    """Describe the picture that the entropy coder sees: with its margin, and for 4:2:0, as the grey canvas."""
    header = padded(header)
    if header.layout is not Layout.YCBCR420:
        return header
    height, width = canvas_size(header.height, header.width, header.block)
    return replace(header, height=height, width=width, layout=Layout.GREY)


def sample_count(header: Header) -> int:
    coded = as_coded(header)
    return coded.height * coded.width * coded.channels


def planes_of(levels: np.ndarray, header: Header) -> list[np.ndarray]:
    """Views of the planes in the coded picture, each of which starts on the shift pattern's first pixel."""
    header = padded(header)
    if header.layout is Layout.YCBCR420:
        return [levels[place.slices][0] for place in places_on_canvas(header.height, header.width, header.block)]
    return [levels[plane] for plane in header.layout.planes]


def plane_sizes(header: Header) -> list[tuple[int, int]]:
    """Return the height and width of each of `planes_of`."""
    header = padded(header)
    if header.layout is Layout.YCBCR420:
        return [(it.height, it.width) for it in places_on_canvas(header.height, header.width, header.block)]
    return [(len(ys), len(xs)) for ys, xs in _plane_ranges(header.height, header.width, header.layout)]


def subimage_shapes(header: Header) -> np.ndarray:
    """Rows and columns of each subimage in each plane, shape (N², planes, 2); both are 0 where it is empty."""
    return _shapes(header.height, header.width, header.layout, header.block)


@lru_cache(maxsize=1024)
def subimage_samples(height: int, width: int, layout: Layout, block: int) -> list[int]:
    """How many samples each subimage has, over all planes."""
    planes = _plane_ranges(height, width, layout)
    return [sum(len(ys[y::block]) * len(xs[x::block]) for ys, xs in planes) for y, x in _phases(block)]


def payload_limits(header: Header) -> list[int]:
    """The most bytes that each subimage's code can have."""
    header, bits = as_coded(header), _MOST_BITS[header.coder]
    return [(bits * it + 7) // 8 for it in subimage_samples(header.height, header.width, header.layout, header.block)]


def payload_limit(header: Header, subimage: int) -> int:
    return payload_limits(header)[subimage]


@lru_cache(maxsize=1024)  # for tiny frames, this would cost more than decoding them
def _shapes(height: int, width: int, layout: Layout, block: int) -> np.ndarray:
    planes = _plane_ranges(height, width, layout)
    sizes = [[(len(ys[y::block]), len(xs[x::block])) for ys, xs in planes] for y, x in _phases(block)]
    shapes = np.array(sizes, np.int64)
    shapes *= shapes.all(axis=2, keepdims=True)
    shapes.flags.writeable = False
    return shapes


def _plane_ranges(height: int, width: int, layout: Layout) -> list[tuple[range, range]]:
    return [(range(height)[ys], range(width)[xs]) for _, ys, xs in layout.planes]


@cache
def _phases(block: int) -> list[tuple[int, int]]:
    return [Quantiser(block=block).phase(subimage) for subimage in range(block**2)]


def describe_header(header: Header, size: int) -> dict[str, object]:
    """The header of a stream of `size` bytes, as JSON-ready data, for the command line and the service."""
    names = ("width", "height", "channels", "layout", "bayer", "bits", "block", "overflow", "coder", "table")
    fields = {name: getattr(header, name) for name in (*names, "subimages", "complete", "stopped", "margin")}
    return fields | {
        "icc_bytes": len(header.icc or b""),
        "bytes": size,
        "bpp": 8 * size / (header.width * header.height),
    }


def pack_body(header: Header, frame_tag: int) -> bytes:
    """The part of the header that lies between its length and its checksum."""
    tagged = [(_ICC_TAG, header.icc), *header.fields] if header.icc else list(header.fields)
    if header.margin is not None:
        tagged.append((_MARGIN_TAG, bytes(header.margin)))
    fields = b"".join(_FIELD.pack(tag, len(content)) + content for tag, content in tagged)
    if len(fields) > MAX_METADATA:
        raise LimitError(
            f"the ICC profile and other metadata are over the limit of {MAX_METADATA:,} bytes; "
            "drop them with icc=False (--no-icc), and without metadata=True (--metadata)"
        )
    layout, overflow, coder = _LAYOUTS.index(header.layout), _RULES.index(header.overflow), _CODERS.index(header.coder)
    codes = layout, header.block, header.bits, overflow, coder, header.table
    return _FIXED.pack(padded(header).width, padded(header).height, *codes, frame_tag) + fields


def claimed_header(stream: bytes) -> Header | None:
    """What a stream's first bytes say, unverified, and so only good for planning. None if that is impossible."""
    try:
        return _without_fields(stream[_BODY_START : _BODY_START + _FIXED.size - _FRAME_TAG_BYTES])
    except MsdecError:
        return None


def unpack_body(body: bytes) -> Header:
    """The inverse of `pack_body`, for a body whose checksum holds."""
    return _without_fields(body[:-_FRAME_TAG_BYTES]) if len(body) == _FIXED.size else _unpacked(body)


@lru_cache(maxsize=1024)  # an archive's members have few different headers
def _without_fields(start: bytes) -> Header:
    return _unpacked(start + bytes(_FRAME_TAG_BYTES))


def _unpacked(body: bytes) -> Header:
    if len(body) < _FIXED.size:
        raise DamagedError("the header is too short")
    width, height, layout, block, bits, overflow, coder, table, _ = _FIXED.unpack_from(body)
    if not width or not height or bits not in BITS or block not in BLOCKS:
        raise DamagedError(f"the header is impossible: {width}×{height} pixels, M = {bits}, N = {block}")
    if layout >= len(_LAYOUTS) or overflow >= len(_RULES) or coder >= len(_CODERS):
        raise NewerVersionError("the stream uses a layout, overflow rule or coder that this msdec lacks; upgrade msdec")
    if not _CODERS[coder].covers(quantiser := _quantiser(bits, block, _RULES[overflow])):
        raise NewerVersionError(f"this msdec's {_CODERS[coder]} coder lacks {quantiser.describe()}; upgrade msdec")
    fields = _optional_fields(body)
    has_margin = len(fields.get(_MARGIN_TAG, b"")) == 2
    top, left = fields.pop(_MARGIN_TAG) if has_margin else (0, 0)
    if has_margin and (top >= height or left >= width or not {top, left} <= set(margin_sizes(block, _LAYOUTS[layout]))):
        raise DamagedError(f"the header is impossible: a margin of {top} and {left} in {width}×{height} pixels")
    return Header(
        width=width - left,
        height=height - top,
        margin=(top, left) if has_margin else None,
        layout=_LAYOUTS[layout],
        bits=bits,
        block=block,
        overflow=_RULES[overflow],
        coder=_CODERS[coder],
        table=table,
        icc=fields.pop(_ICC_TAG, None) or None,
        fields=tuple(fields.items()),
    )


def _optional_fields(body: bytes) -> dict[int, bytes]:
    fields, position = {}, _FIXED.size
    while position + _FIELD.size <= len(body):
        tag, length = _FIELD.unpack_from(body, position)
        if tag in fields:
            raise DamagedError(f"the header repeats optional field {tag}")
        position += _FIELD.size + length
        fields[tag] = body[position - length : position]
    if position != len(body):
        raise DamagedError("an optional field overruns the header")
    return fields
