"""msdec's limits in place of Pillow's.

Pillow's readers test sizes against globals, and offer no limit for a single call. While msdec reads, and in that
thread only, their tests are ours. For everyone else they are Pillow's, unchanged.
"""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from PIL import Image, PngImagePlugin

from msdec.errors import LimitError
from msdec.format.limits import MAX_PNG_TEXT, check_size, pixel_limit

_limit: ContextVar[int | None] = ContextVar("limit", default=None)
_pillows_size_check = Image._decompression_bomb_check
_pillows_inflate = PngImagePlugin._safe_zlib_decompress


def _check_size(size: tuple[int, int], *arguments: Any, **keywords: Any) -> None:
    if (limit := _limit.get()) is None:
        _pillows_size_check(size, *arguments, **keywords)
    else:
        check_size(*size, limit)


def _inflate_chunk(s: bytes) -> bytes:
    if _limit.get() is None:
        return _pillows_inflate(s)
    inflater = zlib.decompressobj()
    text = inflater.decompress(s, MAX_PNG_TEXT)
    if inflater.unconsumed_tail:
        raise LimitError(
            f"a text chunk is over the limit of {MAX_PNG_TEXT:,} bytes; `magick mogrify -strip` removes it"
        )
    return text


Image._decompression_bomb_check = _check_size
PngImagePlugin._safe_zlib_decompress = _inflate_chunk


@contextmanager
def limited(max_pixels: int | None) -> Iterator[None]:
    token = _limit.set(pixel_limit(max_pixels))
    try:
        yield
    finally:
        _limit.reset(token)
