"""Cutting a file of many frames into files of one: Y4M, a dump, or JPEG, PNG or PNM frames that follow each other."""

import io
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import IO

from msdec.errors import MsdecError
from msdec.format.incoming import Found, Incoming
from msdec.format.limits import check_size
from msdec.images import y4m
from msdec.images.opening import is_dump, is_image
from msdec.images.png_writing import SIGNATURE as PNG_SIGNATURE
from msdec.images.raster import ReadOptions

_JPEG_START = re.compile(rb"\xff\xd8\xff")
_JPEG_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd7\xff]")  # any but those within a scan
_JPEG_END, _JPEG_AGAIN, _JPEG_APP2 = 0xD9, 0xD8, 0xE2
_MULTIPART = re.compile(rb"(\r?\n)?--[^\n]*\n.{0,256}?\xff\xd8\xff", re.S)  # MJPEG as a web camera serves it
_PNG_START = re.compile(re.escape(PNG_SIGNATURE))
_PNM_START = re.compile(rb"P[56][\s#]")
_PNM_HEADER = re.compile(rb"P([56])" + rb"(?:\s|#[^\r\n]*[\r\n])+(\d{1,9})" * 3 + rb"\s")
_LONGEST_PNM_HEADER = 1 << 16
_Y4M_STARTS = y4m.SIGNATURE, y4m.MARKER + b"\n", y4m.MARKER + b" "
_Y4M_START = re.compile(b"|".join(_Y4M_STARTS))
_LINE_END = 2  # bytes that may stray between frames
_TELLING_BYTES = 11  # no picture is shorter


def has_frames(incoming: Incoming) -> bool:
    """Say whether the next bytes begin a picture, or a web camera's stream of them."""
    incoming.has(_TELLING_BYTES)
    start = bytes(incoming.held[:512])
    return is_image(start) or start.startswith(b"\x93NUMPY") or _MULTIPART.match(start) is not None


def split_images(incoming: Incoming, options: ReadOptions, suffix: str) -> Iterator[Found]:
    """Yield each frame as a file of its own. Any other kind of file is one frame. `suffix` is that of its name."""
    incoming.has(_TELLING_BYTES)
    start = bytes(incoming.held[:512])
    if options.dump and is_dump(start, suffix):
        check_size(options.dump.width, options.dump.height, options.max_pixels)
        while frame := incoming.take(options.dump.frame_bytes):
            yield Found(frame)
    elif start.startswith(y4m.SIGNATURE):
        yield from _y4m_frames(incoming, options)
    elif _JPEG_START.match(start) or _MULTIPART.match(start):
        for noise in incoming.starts(_JPEG_START, 3):
            yield Found(incoming.take(_jpeg_length(incoming)), 0 if _MULTIPART.match(start) else noise)
    elif start.startswith(PNG_SIGNATURE):
        for noise in incoming.starts(_PNG_START, len(PNG_SIGNATURE)):
            yield Found(incoming.take(_png_length(incoming)), noise)
    elif _PNM_START.match(start):
        for noise in incoming.starts(_PNM_START, 3):
            yield Found(incoming.take(_pnm_length(incoming, options)), noise)
    else:
        yield Found(incoming.take_rest())


def has_further_frames(file: IO[bytes], options: ReadOptions) -> bool:
    """Say whether another picture of the same kind follows the first. One deep in a trailer is a phone's preview."""
    start = file.read(len(PNG_SIGNATURE))
    found = _PNG_START.match(start) or _JPEG_START.match(start) or _PNM_START.match(start)
    if options.dump or not found:
        return False
    file.seek(0)
    data = file.read()
    if data.find(found[0], 1) < 0:  # which is far quicker than walking the file
        return False
    with suppress(MsdecError):
        first, *others = islice(split_images(Incoming(io.BytesIO(data)), options, ""), 2)
        gap = data[len(first.data) : len(first.data) + others[0].noise] if others and others[0].data else None
        return gap is not None and (not gap.strip(b"\0\xff \r\n") or gap.lstrip().startswith(b"--"))
    return False


def _line(incoming: Incoming) -> bytes:
    while b"\n" not in incoming.held[: y4m.LONGEST_LINE] and len(incoming.held) < y4m.LONGEST_LINE and incoming.more():
        pass
    return incoming.take(incoming.held.find(b"\n", 0, y4m.LONGEST_LINE) + 1 or y4m.LONGEST_LINE)


def _y4m_frames(incoming: Incoming, options: ReadOptions) -> Iterator[Found]:
    """Another clip may follow. A frame that has lost or gained bytes comes without them, so that it fails."""
    header, size, was_sound = b"", 0, True
    for noise in incoming.starts(_Y4M_START, len(y4m.SIGNATURE)):
        if was_sound and noise > _LINE_END:
            yield Found(header)
        line, was_sound = _line(incoming), True
        if line.startswith(y4m.SIGNATURE):
            header, size = line, y4m.Video.parse(line, options.max_pixels).frame_bytes
        elif line:
            was_sound = _y4m_frame_ends_at(incoming, size)
            yield Found(header + line + incoming.take(size * was_sound))


def _y4m_frame_ends_at(incoming: Incoming, size: int) -> bool:
    """Y4M has no checksum, so only the next frame's start can tell. That is waited for only if this one may hold it."""
    if not incoming.has(size):
        return False
    held = incoming.held
    beginnings = tuple(start[:length] for start in _Y4M_STARTS for length in range(1, len(start)))
    if _Y4M_START.search(held, 0, size) or held.endswith(beginnings, 0, size):
        incoming.has(size + len(y4m.SIGNATURE))
    following = bytes(held[size : size + len(y4m.SIGNATURE) + _LINE_END]).lstrip(b"\r\n")
    return following.startswith(_Y4M_STARTS) or any(start.startswith(following) for start in _Y4M_STARTS)


def _jpeg_length(incoming: Incoming) -> int:
    """Walk the segments, since a thumbnail has an end of its own. A frame that is cut ends where the next begins."""
    place, has_attachments = 2, False
    while True:
        if not (match := _JPEG_MARKER.search(incoming.held, place)):
            place = max(place, len(incoming.held) - 1)
            if not incoming.more():
                return len(incoming.held)
            continue
        start, place = match.span()
        kind = incoming.held[start + 1]
        if kind == _JPEG_AGAIN and not has_attachments:
            return start
        if kind == _JPEG_END and not has_attachments:
            return place
        if kind not in (_JPEG_AGAIN, _JPEG_END) and incoming.has(place + 6):
            has_attachments |= kind == _JPEG_APP2 and incoming.held.startswith(b"MPF\0", place + 2)  # a phone's preview
            place += int.from_bytes(incoming.held[place : place + 2])


def _png_length(incoming: Incoming) -> int:
    place = len(PNG_SIGNATURE)
    while incoming.has(place + 8):
        length, kind = struct.unpack_from(">I4s", incoming.held, place)
        place += 12 + length
        if kind == b"IEND" or not kind.isalpha():
            break
    return place


def _pnm_length(incoming: Incoming, options: ReadOptions) -> int:
    while not (match := _PNM_HEADER.match(incoming.held)):
        if len(incoming.held) > _LONGEST_PNM_HEADER or not incoming.more():
            return min(len(incoming.held), _TELLING_BYTES)
    kind, width, height, largest = map(int, match.groups())
    check_size(width, height, options.max_pixels)
    return match.end() + width * height * (3 if kind == 6 else 1) * (2 if largest > 255 else 1)
