"""Reading WebP, also where it is larger than Pillow's own limit allows."""

import struct
from typing import IO

from PIL import Image
from PIL.WebPImagePlugin import WebPImageFile

from msdec.format.limits import check_size
from msdec.images.pillow import from_pillow
from msdec.images.raster import Raster, ReadOptions

_METADATA = {b"ICCP": "icc_profile", b"EXIF": "exif", b"XMP ": "xmp"}


def webp_size(start: bytes) -> tuple[int, int]:
    """Return the width and height that a file's first 30 bytes claim."""
    if start[12:16] == b"VP8X":
        return int.from_bytes(start[24:27], "little") + 1, int.from_bytes(start[27:30], "little") + 1
    if start[12:16] == b"VP8L":
        (packed,) = struct.unpack_from("<I", start, 21)
        return (packed & 0x3FFF) + 1, (packed >> 14 & 0x3FFF) + 1
    width, height = struct.unpack_from("<HH", start, 26)
    return width & 0x3FFF, height & 0x3FFF


def read_webp(file: IO[bytes], options: ReadOptions) -> Raster:
    data = file.read()
    check_size(*webp_size(data), options.max_pixels)
    file.seek(0)
    try:
        return from_pillow(WebPImageFile(file), options)
    except Image.DecompressionBombError:
        import imagecodecs

        image, place = Image.fromarray(imagecodecs.webp_decode(data, index=0)), 12
    while place + 8 <= len(data):
        kind, length = struct.unpack_from("<4sI", data, place)
        if kind in _METADATA:
            image.info[_METADATA[kind]] = data[place + 8 : place + 8 + length]
        place += 8 + length + length % 2
    return from_pillow(image, options)
