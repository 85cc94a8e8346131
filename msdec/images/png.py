"""Reading a PNG whose profile or text inflates to more than Pillow allows, as photo editors' often do."""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import IO

from PIL.PngImagePlugin import PngImageFile

from msdec.errors import LimitError
from msdec.format.limits import MAX_PNG_TEXT
from msdec.images.pillow import from_pillow
from msdec.images.png_writing import SIGNATURE, chunk
from msdec.images.raster import Raster, ReadOptions


def read_png(file: IO[bytes], options: ReadOptions) -> Raster:
    try:
        return from_pillow(PngImageFile(file), options)
    except ValueError as error:
        if "too large" not in str(error).lower():
            raise
    file.seek(len(SIGNATURE))
    chunks = list(_inflated_chunks(file))
    image = PngImageFile(io.BytesIO(SIGNATURE + b"".join(chunk(*it) for it in chunks if it[0] != b"iCCP")))
    image.info.update(("icc_profile", content) for kind, content in chunks if kind == b"iCCP")
    return from_pillow(image, options)


def _inflated_chunks(file: IO[bytes]) -> Iterator[tuple[bytes, bytes]]:
    """Yield each chunk's kind and content. Text is in its plain form, and a profile is bare."""
    room, kind = MAX_PNG_TEXT, b""

    def inflated(packed: bytes) -> bytes:
        nonlocal room
        text = zlib.decompressobj().decompress(packed, room + 1)
        if (room := room - len(text)) < 0:
            raise LimitError(f"its text chunks hold over {MAX_PNG_TEXT:,} bytes; `magick mogrify -strip` removes them")
        return text

    while kind != b"IEND":
        length, kind = struct.unpack(">I4s", file.read(8))
        content = file.read(length)
        if file.read(4) != chunk(kind, content)[-4:]:
            raise OSError(f"its {kind.decode('latin-1')} chunk is cut or damaged")
        keyword, _, rest = content.partition(b"\0")
        if kind == b"iCCP":
            yield kind, inflated(rest[1:])
        elif kind == b"zTXt":
            yield b"tEXt", keyword + b"\0" + inflated(rest[1:])
        elif kind == b"iTXt" and rest.startswith(b"\1"):
            language, translation, text = rest[2:].split(b"\0", 2)
            yield kind, b"\0".join([keyword, b"\0", language, translation, inflated(text)])
        else:
            yield kind, content
