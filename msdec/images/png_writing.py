"""Writing 8-bit PNG quickly: one fixed filter, and ISA-L's deflate.

Pillow always tries several filters on every row, which saves 8% of the bytes in seven times the time.
"""

import struct
from collections.abc import Iterator

import numpy as np
from isal import isal_zlib

from msdec.images.metadata import PNG_UNIT, Metadata

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_GREY, _TRUE_COLOUR = 0, 2
_UP = 2  # subtracts the row above
_LEVEL = 1  # level 0 gives files a quarter larger, and level 3 no smaller ones
_METRES, _INCH = 1, 0.0254
_BAND_BYTES = 1 << 22


def png_bytes(pixels: np.ndarray, metadata: Metadata) -> bytes:
    """A file of uint8 (H, W) or (H, W, 3) pixels."""
    height, width = pixels.shape[:2]
    header = struct.pack(">IIBB3x", width, height, 8, _GREY if pixels.ndim == 2 else _TRUE_COLOUR)
    chunks = [SIGNATURE, chunk(b"IHDR", header), *_metadata_chunks(metadata)]
    chunks += (chunk(b"IDAT", part) for part in _deflated(pixels.reshape(height, width, -1)) if part)
    return b"".join([*chunks, chunk(b"IEND", b"")])


def _metadata_chunks(metadata: Metadata) -> Iterator[bytes]:
    if metadata.icc:
        yield chunk(b"iCCP", b"ICC profile\0\0" + isal_zlib.compress(metadata.icc))
    if metadata.gamma:
        yield chunk(b"gAMA", struct.pack(">I", round(metadata.gamma * PNG_UNIT)))
    if metadata.chromaticities:
        yield chunk(b"cHRM", struct.pack(">8I", *(round(it * PNG_UNIT) for it in metadata.chromaticities)))
    if metadata.resolution:
        yield chunk(b"pHYs", struct.pack(">IIB", *(round(it / _INCH) for it in metadata.resolution), _METRES))
    if metadata.exif:
        yield chunk(b"eXIf", metadata.exif)
    if metadata.xmp:
        yield chunk(b"iTXt", b"XML:com.adobe.xmp\0\0\0\0\0" + metadata.xmp)


def chunk(kind: bytes, content: bytes) -> bytes:
    crc = isal_zlib.crc32(content, isal_zlib.crc32(kind))
    return struct.pack(">I4s", len(content), kind) + content + struct.pack(">I", crc)


def _deflated(pixels: np.ndarray) -> Iterator[bytes]:
    """Filter and compress (H, W, C) pixels a band at a time."""
    channels, compressor = pixels.shape[2], isal_zlib.compressobj(_LEVEL)
    rows, above = max(_BAND_BYTES // pixels[0].size, 1), np.zeros(pixels.shape[1:], np.uint8)
    for top in range(0, len(pixels), rows):
        band = pixels[top : top + rows]
        lines = np.empty((len(band), 1 + above.size), np.uint8)
        lines[:, 0] = _UP
        for channel in range(channels):  # decoded pictures lie channel by channel, and this keeps the loops long
            source, target = band[..., channel], lines[:, 1 + channel :: channels]
            np.subtract(source[0], above[:, channel], out=target[0])
            np.subtract(source[1:], source[:-1], out=target[1:])
        above = band[-1]
        yield compressor.compress(lines.data)
    yield compressor.flush()
