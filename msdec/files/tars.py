"""Reading a tar as a stream, on past damage and past the ends of tars that were joined."""

import bz2
import gzip
import io
import lzma
import sys
import tarfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, Any, Self

from msdec.errors import describe
from msdec.files.members import NOT_FOLLOWED, Member, read_whole, refuse
from msdec.format.limits import most_inflated

_MAX_EXTENDED_HEADER = 1 << 20
_SMALL_MEMBER = 1 << 20  # bytes
_MOST_PADDING = 1 << 23  # bytes of zeros between two joined tars
_tar: Any = tarfile  # for its kinds of `HeaderError`, which have no type stubs


def open_zstd(file: IO[bytes], mode: str = "rb") -> Any:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    options = {zstd.CompressionParameter.checksum_flag: 1} if mode == "wb" else None
    return zstd.open(file, mode, options=options)  # type: ignore[call-overload]


class _Counted:
    """A file that knows how many bytes have been read from it."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.count = 0

    def read(self, size: int = -1) -> bytes:
        data = self._file.read(size)
        self.count += len(data)
        return data


class _GuardedZstd(io.RawIOBase):
    """Inflates a file, unless that turns out to be a decompression bomb. Every fault is an `OSError`."""

    def __init__(self, file: IO[bytes]) -> None:
        self._packed = _Counted(file)
        self._inflated = open_zstd(self._packed)  # type: ignore[arg-type]

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if self._inflated.tell() > most_inflated(self._packed.count):
            raise OSError("it inflates like a decompression bomb; if you trust it, pipe it through `zstd -dc`")
        try:
            return self._inflated.readinto(buffer)
        except OSError:
            raise
        except Exception as error:
            raise OSError(describe(error)) from error


def _read_zstd(file: IO[bytes]) -> IO[bytes]:
    return io.BufferedReader(_GuardedZstd(file), 1 << 18)


# Unlike tarfile's own decompression, these verify checksums and read concatenated streams.
DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": _read_zstd,
    b"\x50\x2a\x4d\x18": _read_zstd,  # as pzstd begins
}


def is_plain_tar(start: bytes) -> bool:
    return start[257:262] == b"ustar"


class _Entry(tarfile.TarInfo):
    """`tarfile` takes a cut or damaged header for the archive's end, and reads an extended header of any size.

    Attributes:
        damage_at: Where the damage begins that lies between this entry and the one before, if there is any.
    """

    damage_at: int | None = None

    @classmethod
    def fromtarfile(cls, archive: Any) -> Self:
        if getattr(archive, "is_inside_entry", False):  # an extended header asks for the one that it extends
            return super().fromtarfile(archive)
        archive.is_inside_entry = True
        try:
            return cls._next_sound(archive)
        finally:
            archive.is_inside_entry = False

    @classmethod
    def _next_sound(cls, archive: Any) -> Self:
        start = archive.fileobj.tell()
        zeros = 0
        is_damaged = False
        while True:
            try:
                entry = super().fromtarfile(archive)
            except _tar.EOFHeaderError:
                zeros += tarfile.BLOCKSIZE
                if zeros > _MOST_PADDING and not is_damaged:
                    _expect_only_zeros(archive.fileobj)
                    raise
            except (_tar.InvalidHeaderError, _tar.SubsequentHeaderError):
                is_damaged = True
            except tarfile.HeaderError as error:  # the file ends
                if is_damaged or not zeros:
                    raise tarfile.ReadError(f"no valid header from byte {start:,} on ({error})") from None
                raise _tar.EOFHeaderError from None
            else:
                # A tar ends with two blocks of zeros. One alone was a header.
                entry.damage_at = start if is_damaged or zeros == tarfile.BLOCKSIZE else None
                return entry

    def _proc_member(self, archive: tarfile.TarFile) -> Any:
        if self.size < 0 or (self.type in b"LKxXg" and self.size > _MAX_EXTENDED_HEADER):
            raise _tar.InvalidHeaderError("a header has an impossible size")
        return super()._proc_member(archive)  # type: ignore[misc]


def _expect_only_zeros(file: IO[bytes]) -> None:
    while part := file.read(1 << 16):
        if part.count(0) < len(part):
            raise tarfile.ReadError(f"more follows after over {_MOST_PADDING:,} bytes of zeros")


def tar_entries(archive: tarfile.TarFile) -> Iterator[tarfile.TarInfo]:
    """Iterate without the list of all members that `tarfile` would otherwise keep."""
    while entry := archive.next():
        archive.members.clear()  # type: ignore[attr-defined]
        yield entry


def _opened(archive: Any, entry: tarfile.TarInfo) -> IO[bytes]:
    """Read a small member at once. Setting up `extractfile` would take longer than that."""
    if entry.size > _SMALL_MEMBER or entry.issparse():
        return archive.extractfile(entry)
    archive.fileobj.seek(entry.offset_data)
    data = archive.fileobj.read(entry.size)
    if len(data) < entry.size:
        raise tarfile.ReadError("unexpected end of data")
    return io.BytesIO(data)


def tar_members(file: IO[bytes], start: bytes, label: str, most_bytes: int | None = None) -> Iterator[Member]:
    """`start` is the file's first block. Each damaged stretch is a member that cannot be read."""
    is_plain = is_plain_tar(start)
    for magic, decompress in DECOMPRESSORS.items():
        if start.startswith(magic) and not is_plain:
            file = decompress(file)
    with tarfile.open(fileobj=file, mode="r|", tarinfo=_Entry) as archive:
        for entry in tar_entries(archive):
            if (place := getattr(entry, "damage_at", None)) is not None:
                reason = (
                    f"the archive is damaged at byte {place:,}, and what lay between there and {entry.name} is lost"
                )
                yield Member(f"damage at byte {place}", label, partial(refuse, reason))
            if entry.isfile():
                read = partial(read_whole, partial(_opened, archive, entry), entry.size, most_bytes)
                offset = entry.offset_data if is_plain and not entry.issparse() else None
                origin = f"{label}:{entry.name}"
                yield Member(
                    entry.name, origin, read, modified=entry.mtime, size=entry.size, offset=offset, is_fleeting=True
                )
            elif not entry.isdir():
                yield Member(entry.name, f"{label}:{entry.name}", partial(refuse, NOT_FOLLOWED))
