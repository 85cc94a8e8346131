"""Recognise an image file by its content, and open it under msdec's size limit in place of Pillow's."""

import io
import math
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import IO, Any

from PIL import (
    BmpImagePlugin,
    GifImagePlugin,
    Image,
    JpegImagePlugin,
    PngImagePlugin,
    PpmImagePlugin,
    TiffImagePlugin,
    WebPImagePlugin,
)

from msdec.errors import ImageError, MsdecError, describe
from msdec.files.conversion import FLOAT_REFUSAL, Picture, ReadOptions, from_pillow
from msdec.format.header import MAGIC
from msdec.format.limits import check_size, pixel_limit

SNIFF_BYTES = 32
IMAGE_SUFFIXES = frozenset(
    {".png", ".apng", ".jpg", ".jpeg", ".jpe", ".jfif", ".tif", ".tiff", ".bmp", ".webp", ".gif"}
    | {".pnm", ".pbm", ".pgm", ".ppm"}
)
_BMP_HEADER_SIZES = (12, 40, 52, 56, 64, 108, 124)


# Pillow's readers test sizes against the global `Image.MAX_IMAGE_PIXELS`, and offer no limit for a single call. While
# msdec reads, and in that thread only, their test is ours. For everyone else it is Pillow's, unchanged.
_limit: ContextVar[int | None] = ContextVar("limit", default=None)
_pillows_check = Image._decompression_bomb_check


def _check(size: tuple[int, int], *arguments: Any, **keywords: Any) -> None:
    if (limit := _limit.get()) is None:
        _pillows_check(size, *arguments, **keywords)
    else:
        check_size(*size, limit)


Image._decompression_bomb_check = _check


@contextmanager
def _limited(max_pixels: int | None) -> Iterator[None]:
    token = _limit.set(pixel_limit(max_pixels))
    try:
        yield
    finally:
        _limit.reset(token)


def _reader(start: bytes) -> Any:
    """The Pillow class for a file that starts so, or None. Short signatures are checked further, to spare text."""
    if start.startswith(b"\x89PNG\r\n\x1a\n"):
        return PngImagePlugin.PngImageFile
    if start.startswith(b"\xff\xd8\xff"):
        return JpegImagePlugin.JpegImageFile
    if start.startswith(tuple(TiffImagePlugin.PREFIXES)):
        return TiffImagePlugin.TiffImageFile
    if start.startswith((b"GIF87a", b"GIF89a")):
        return GifImagePlugin.GifImageFile
    if start[:4] == b"RIFF" and start[8:12] == b"WEBP":
        return WebPImagePlugin.WebPImageFile
    if start[:2] == b"BM" and int.from_bytes(start[14:18], "little") in _BMP_HEADER_SIZES:
        return BmpImagePlugin.BmpImageFile
    if re.match(rb"P[1-6f](\s+\d+\s+(\d|#|$)|\s*#|\s+\d*\s*$|\s+\d+\s*#)", start):
        return PpmImagePlugin.PpmImageFile
    return None


def is_image(start: bytes) -> bool:
    """Whether a file that starts with these bytes is of a kind that msdec reads."""
    return _reader(start[:SNIFF_BYTES]) is not None


def image_pixels(data: bytes, max_pixels: int | None) -> int:
    """How many pixels an image file claims, from its header alone; 0 if it is unreadable or over the limit."""
    try:
        with _limited(max_pixels):
            size = _reader(data[:SNIFF_BYTES])(io.BytesIO(data)).size
            _check(size)
        return math.prod(size)
    except Exception:  # reading it in earnest will say why
        return 0


def read_image_file(file: IO[bytes], options: ReadOptions) -> Picture:
    """Read a seekable image file."""
    start = file.read(SNIFF_BYTES)
    if (reader := _reader(start)) is None:
        if start.startswith(MAGIC):
            raise ImageError("this is a .msh stream already; `msdec decode` turns it into an image")
        raise ImageError("not a PNG, JPEG, TIFF, BMP, PNM, WebP or GIF image" if start else "the file is empty")
    try:
        file.seek(0)
        with _limited(options.max_pixels):
            return from_pillow(reader(file), options)
    except (MsdecError, MemoryError):
        raise
    except Exception as error:  # Pillow's parsers raise almost anything on a malformed file
        cause = _tiff_refusal(file) if reader.format == "TIFF" else None
        raise ImageError(cause or f"cannot read this {reader.format} file: {describe(error)}") from error


def _tiff_refusal(file: IO[bytes]) -> str | None:
    """Why Pillow has no mode for a sound TIFF, if that is the trouble."""
    try:
        file.seek(0)
        start = file.read(16)
        tags = TiffImagePlugin.ImageFileDirectory_v2(start if 43 in start[2:4] else start[:8])
        file.seek(tags.next)
        tags.load(file)
        if 3 in tags.get(TiffImagePlugin.SAMPLEFORMAT, ()):
            return FLOAT_REFUSAL
        if (channels := tags.get(TiffImagePlugin.SAMPLESPERPIXEL, 1)) > 4:
            return f"this TIFF has {channels} channels; save it as grey, RGB or CMYK, or one channel at a time"
    except (OSError, SyntaxError, ValueError, TypeError, OverflowError, struct.error):
        pass
    return None
