"""Reading a zip, with the names and the compression that macOS and Windows give it."""

import copy
import io
import shutil
import stat
import struct
import tempfile
import time
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import IO

from msdec.files.code_pages import code_page_of
from msdec.files.members import NOT_FOLLOWED, Member, read_whole, refuse
from msdec.format.limits import most_inflated

SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")
TIMESTAMP_FIELD = 0x5455
_UNICODE_PATH_FIELD = 0x7075
_NAME_IS_UTF8 = 1 << 11
_DEFLATE64 = 9
_DEFLATE64_PIECE = 1 << 10  # bytes; its inflater has no limit of its own, and this many can grow to 30 MB


@contextmanager
def zip_members(file: IO[bytes], label: str, folders: set[str] | None = None) -> Iterator[Iterator[Member]]:
    """Open a zip, whose members can then be read in any order. The names of its folders are added to `folders`."""
    with ExitStack() as stack:
        if not file.seekable():  # a zip's index is at its end
            pipe, file = file, stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(pipe, file)
        yield _members(stack.enter_context(zipfile.ZipFile(file)), label, set() if folders is None else folders)


def _members(archive: zipfile.ZipFile, label: str, folders: set[str]) -> Iterator[Member]:
    for entry, stored in zip(archive.infolist(), _names(archive.infolist()), strict=True):
        name = stored.replace("\\", "/")  # as some Windows tools write it
        if stat.S_ISLNK(entry.external_attr >> 16):
            yield Member(name, f"{label}:{name}", partial(refuse, NOT_FOLLOWED))
        elif name.endswith("/"):
            folders.add(name.rstrip("/"))
        else:
            opener = partial(_inflate64, archive) if entry.compress_type == _DEFLATE64 else archive.open
            read = partial(read_whole, partial(opener, entry), entry.file_size)
            yield Member(name, f"{label}:{name}", read, modified=_modified(entry), is_fleeting=True)


def _extra_field(entry: zipfile.ZipInfo, wanted: int) -> bytes:
    place = 0
    while place + 4 <= len(entry.extra):
        kind, length = struct.unpack_from("<HH", entry.extra, place)
        place += 4 + length
        if kind == wanted:
            return entry.extra[place - length : place]
    return b""


def _names(entries: list[zipfile.ZipInfo]) -> list[str]:
    names = [_name(entry) for entry in entries]
    page = code_page_of([it for it in names if isinstance(it, bytes)])
    return [it.decode(page) if isinstance(it, bytes) else it for it in names]


def _name(entry: zipfile.ZipInfo) -> str | bytes:
    """Without the flag, a name is UTF-8 from macOS, or in a code page of Windows, with UTF-8 perhaps beside it."""
    if entry.flag_bits & _NAME_IS_UTF8:
        return entry.filename
    raw, beside = entry.orig_filename.encode("cp437"), _extra_field(entry, _UNICODE_PATH_FIELD)
    if beside[:5] == struct.pack("<BI", 1, zlib.crc32(raw)) and beside[5:]:
        raw = beside[5:]
    try:
        return unicodedata.normalize("NFC", raw.decode())  # macOS writes an accent apart from its letter
    except UnicodeDecodeError:
        return raw


def _modified(entry: zipfile.ZipInfo) -> float | None:
    stamp = _extra_field(entry, TIMESTAMP_FIELD)
    if len(stamp) >= 5 and stamp[0] & 1:
        return int.from_bytes(stamp[1:5], "little")
    try:
        return time.mktime((*entry.date_time, 0, 0, -1))
    except (OverflowError, ValueError):
        return None


def _inflate64(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> IO[bytes]:
    from inflate64 import Inflater

    if entry.file_size > most_inflated(entry.compress_size):
        raise zipfile.BadZipFile("it inflates like a decompression bomb; if you trust it, unzip it first")
    as_stored = copy.copy(entry)
    as_stored.compress_type, as_stored.file_size = zipfile.ZIP_STORED, entry.compress_size
    del as_stored.CRC  # which is that of the inflated bytes
    inflater, content = Inflater(), io.BytesIO()
    with archive.open(as_stored) as packed:
        while content.tell() <= entry.file_size and (piece := packed.read(_DEFLATE64_PIECE)):
            content.write(inflater.inflate(piece))
    if content.tell() != entry.file_size or zlib.crc32(content.getbuffer()) != entry.CRC:
        raise zipfile.BadZipFile("its size or its checksum is wrong")
    content.seek(0)
    return content
