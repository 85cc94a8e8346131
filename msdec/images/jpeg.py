"""JPEG files, and telling one that lacks only its end marker from one that lacks pixels."""

import io
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import IO

import numpy as np
from PIL import ImageFile
from PIL.JpegImagePlugin import JpegImageFile

from msdec.errors import ImageError
from msdec.images.pillow import from_pillow
from msdec.images.raster import Raster, ReadOptions

_END = b"\xff\xd9"
_SCAN = 0xDA
_FRAMES = {*range(0xC0, 0xD0)} - {0xC4, 0xC8, 0xCC}
_PROGRESSIVE = (0xC2, 0xCA)
_ARITHMETIC = range(0xC9, 0xD0)
_CUT = "its data stops early, or ends in zeros, so part of the picture is missing"
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd9\xff]")  # of a segment that has a length
_MARKER_OR_END = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")
_ZEROS = bytes(16)
_NEAR_GREY = 40  # grey values; enlarged chroma bleeds into a last block that is narrow
_FILLERS = (b"\x00", b"\xfe", b"\x5b\xa7\x39")


def read_jpeg(file: IO[bytes], options: ReadOptions) -> Raster:
    """libjpeg makes up whatever a file lacks, with a warning that Pillow drops. So a doubtful file is tried further."""
    data = file.read()
    scans, is_ended = _first_picture(data)
    try:
        image = JpegImageFile(io.BytesIO(data))
        raster = from_pillow(image, options)
    except ImageError:
        if not _has_every_scan(scans) or (whole := _without_its_end(scans, options)) is None:
            raise
        return whole
    is_progressive = bool(image.info.get("progressive"))
    is_doubtful = is_progressive or not is_ended or scans.endswith(_ZEROS) or _ends_in_grey(image)
    if is_doubtful and _is_cut(scans, raster, options):
        if not ImageFile.LOAD_TRUNCATED_IMAGES:
            raise ImageError(f"{_CUT}; fetch it again")
        return replace(raster, notes=(*raster.notes, _CUT))
    if is_progressive and not _has_every_scan(scans):
        return replace(raster, notes=(*raster.notes, "its last scans are missing, so it lacks detail"))
    return raster


def _first_picture(data: bytes) -> tuple[bytes, bool]:
    """Return the data before the end marker, and whether there is one. A thumbnail's lies within a segment."""
    place = 0
    while found := _MARKER_OR_END.search(data, place):
        if found[0] == _END:
            return data[: found.start()], True
        place = found.end() + max(int.from_bytes(data[found.end() : found.end() + 2]), 2)
    return data.removesuffix(b"\xff"), False


def _ends_in_grey(image: JpegImageFile) -> bool:
    """Say whether the last pixel is the middle grey that libjpeg gives a block without data."""
    corner = np.asarray(image.crop((image.width - 1, image.height - 1, *image.size)), int)
    return image.mode == "CMYK" or bool(np.abs(corner - 128).max() <= _NEAR_GREY)


def _is_cut(scans: bytes, raster: Raster, options: ReadOptions) -> bool:
    """Zeros at the end may pad a whole picture, or be a flat part's true code, which ends just with the picture."""

    def suffices(data: bytes) -> bool:
        filled = _with_filler(data, _FILLERS[-1], options)
        return filled is not None and np.array_equal(filled.pixels, raster.pixels)

    if any(marker in _ARITHMETIC for marker, _ in _segments(scans)):  # whose code may rightly stop early
        return False
    if not scans.endswith(_ZEROS):
        return not suffices(scans)
    return not suffices(scans.rstrip(b"\0") + bytes(2)) and (not suffices(scans) or suffices(scans[:-2]))


def _without_its_end(scans: bytes, options: ReadOptions) -> Raster | None:
    """Return the picture, if whatever is put after the last scan changes no pixel."""
    first, *others = (_with_filler(scans, filler, options) for filler in _FILLERS)
    return first if first and all(it and np.array_equal(it.pixels, first.pixels) for it in others) else None


def _with_filler(scans: bytes, filler: bytes, options: ReadOptions) -> Raster | None:
    tail = b"".join(filler * 64 + bytes([0xFF, 0xD0 + restart]) for restart in range(8)) + filler * 64
    try:
        return from_pillow(JpegImageFile(io.BytesIO(scans + tail + _END)), options)
    except (ImageError, OSError, SyntaxError):
        return None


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
