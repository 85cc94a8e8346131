"""JPEG files, and telling one that lacks only its end marker from one that lacks pixels."""

import io
import re
from collections.abc import Iterator
from typing import IO

import numpy as np
from PIL.JpegImagePlugin import JpegImageFile

from msdec.errors import ImageError
from msdec.images.pillow import from_pillow
from msdec.images.raster import Raster, ReadOptions

_END = b"\xff\xd9"
_SCAN = 0xDA
_FRAMES = {*range(0xC0, 0xD0)} - {0xC4, 0xC8, 0xCC}
_PROGRESSIVE = (0xC2, 0xCA)
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd9\xff]")  # of a segment that has a length
_FILLERS = (b"\x00", b"\xfe", b"\x5b\xa7\x39")


def read_jpeg(file: IO[bytes], options: ReadOptions) -> Raster:
    try:
        return from_pillow(JpegImageFile(file), options)
    except ImageError:
        file.seek(0)
        if (raster := _without_its_end(file.read(), options)) is None:
            raise
        return raster


def _without_its_end(data: bytes, options: ReadOptions) -> Raster | None:
    """The picture is whole if all its scans are there, and whatever is put after the last changes no pixel."""
    data = data.removesuffix(b"\xff")
    if not _has_every_scan(data):
        return None
    first = None
    for filler in _FILLERS:
        tail = b"".join(filler * 64 + bytes([0xFF, 0xD0 + restart]) for restart in range(8)) + filler * 64
        try:
            raster = from_pillow(JpegImageFile(io.BytesIO(data + tail + _END)), options)
        except (ImageError, OSError, SyntaxError):
            return None
        first = first or raster
        if not np.array_equal(raster.pixels, first.pixels):
            return None
    return first


def _segments(data: bytes) -> Iterator[tuple[int, bytes]]:
    """The marker and the content of each, as far as they are whole."""
    place = 0
    while found := _MARKER.search(data, place):
        place = found.end() + max(int.from_bytes(data[found.end() : found.end() + 2]), 2)
        if place <= len(data):
            yield found[0][1], data[found.end() + 2 : place]


def _has_every_scan(data: bytes) -> bool:
    """Whether each coefficient of each component gets its last bit."""
    lacking = None
    is_progressive = False
    for marker, content in _segments(data):
        if marker in _FRAMES:
            is_progressive = marker in _PROGRESSIVE
            lacking = {(component, index) for component in content[6::3] for index in range(64)}
        elif marker == _SCAN and lacking and len(content) >= 6:
            first, last, bits = content[-3:] if is_progressive else (0, 63, 0)
            if bits & 15 == 0:
                lacking -= {(component, index) for component in content[1:-3:2] for index in range(first, last + 1)}
    return lacking == set()


def claimed_jpeg_samples(data: bytes) -> int:
    """How many samples its frame header claims."""
    for marker, content in _segments(data):
        if marker in _FRAMES and len(content) >= 6:
            return int.from_bytes(content[1:3]) * int.from_bytes(content[3:5]) * content[5]
    return 0
