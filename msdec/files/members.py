"""Reading inputs: a file, a folder, a tar or zip archive, or a pipe, each as a sequence of members."""

import bz2
import gzip
import io
import lzma
import os
import re
import shutil
import stat
import sys
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any, NoReturn, Self

from msdec.errors import ArchiveError, LimitError, describe
from msdec.files.folders import is_clutter, walk
from msdec.files.opening import is_image
from msdec.format.header import MAGIC
from msdec.format.limits import MAX_MEMBER

STANDARD = Path("-")
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\x00": lzma.open}
# RuntimeError is zipfile's word for a password, and for a compression that it lacks.
_FAULTS = (
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    tarfile.TarError,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
)
_MAX_EXTENDED_HEADER = 1 << 20


@dataclass(frozen=True)
class Member:
    """One file among the inputs.

    Attributes:
        name: Its path within its folder or archive, as it is written there; see `safe_name`.
        origin: How to name it to the user.
        read: Returns its bytes, or raises `MsdecError`. In an archive, it works only until the next member is taken.
        named: The user gave this very file, so it is meant to be converted whatever it looks like.
    """

    name: str
    origin: str
    read: Callable[[], bytes]
    named: bool = False


def safe_name(name: str) -> str:
    """`name` in normal form, if it stays inside the folder that it is joined to, on any system."""
    parts = [part for part in name.split("/") if part not in ("", ".")]
    if not parts or re.match(r"[/\\]|[A-Za-z]:[/\\]", name) or ".." in re.split(r"[/\\]", name) or "\0" in name:
        raise ArchiveError("its name is empty, absolute or has '..', so it could land outside the output")
    return "/".join(parts)


def _refuse(reason: str) -> NoReturn:
    raise ArchiveError(reason)


def _read(opener: Callable[[], Any], size: int = 0) -> bytes:
    """Read one member. Its stated `size` may be a lie, so the limit also holds while reading."""
    parts: list[bytes] = []
    try:
        if size <= MAX_MEMBER:
            with opener() as file:
                size = 0
                while size <= MAX_MEMBER and (part := file.read(1 << 20)):
                    parts.append(part)
                    size += len(part)
    except _FAULTS as error:
        raise ArchiveError(getattr(error, "strerror", None) or f"cannot be read: {describe(error)}") from None
    if size > MAX_MEMBER:
        raise LimitError(f"it is over the limit of {MAX_MEMBER:,} bytes for one file")
    return b"".join(parts)


def _read_file(path: Path) -> bytes:
    try:
        status = path.stat()
    except OSError as error:
        raise ArchiveError(error.strerror) from None
    if not stat.S_ISREG(status.st_mode):
        _refuse("cannot list this folder" if stat.S_ISDIR(status.st_mode) else "not a regular file")
    return _read(partial(path.open, "rb", buffering=0), status.st_size)


def file_member(name: str, path: Path, named: bool = False) -> Member:
    return Member(name, str(path), partial(_read_file, path), named)


class _Rewound(io.RawIOBase):
    """A pipe, with the bytes that were already taken from it put back."""

    def __init__(self, start: bytes, rest: IO[bytes]) -> None:
        self._start, self._rest = io.BytesIO(start), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._start.readinto(buffer) or self._rest.readinto1(buffer)  # type: ignore[attr-defined]


class Input:
    """One argument of a command. `-` is standard input."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.label = "standard input" if path == STANDARD else str(path)
        self.is_folder = path != STANDARD and os.path.isdir(path)  # noqa: PTH112  # unlike Path's, never raises
        self.is_pipe = path == STANDARD or (os.path.exists(path) and not (self.is_folder or path.is_file()))  # noqa: PTH110

    @cached_property
    def _pipe(self) -> IO[bytes]:
        return sys.stdin.buffer if self.path == STANDARD else self.path.open("rb")

    @cached_property
    def _start(self) -> bytes:
        try:
            if self.is_pipe:
                return self._pipe.read(tarfile.BLOCKSIZE)
            with self.path.open("rb") as file:
                return file.read(tarfile.BLOCKSIZE)
        except OSError:  # reading the member reports it
            return b""

    def _open(self) -> IO[bytes]:
        return io.BufferedReader(_Rewound(self._start, self._pipe)) if self.is_pipe else self.path.open("rb")

    @property
    def is_archive(self) -> bool:
        start = self._start
        if start[257:262] == b"ustar":
            return True
        if start.startswith(MAGIC) or is_image(start):
            return False
        return start.startswith((*_ZIP, *_DECOMPRESSORS)) or self.path.suffix.lower() in (".tar", ".zip", ".tgz")

    @property
    def is_single(self) -> bool:
        return not self.is_folder and not self.is_archive

    def members(self, skip: Iterable[Path] = ()) -> Iterator[Member]:
        """Never raises: a fault in the input as a whole is a last member that cannot be read."""
        if self.is_folder:
            yield from (file_member(name, path) for name, path in walk(self.path, skip))
        elif self.is_archive:
            try:
                with self._open() as file:
                    is_zip = self._start.startswith(_ZIP) and self._start[257:262] != b"ustar"
                    for name, read in _zip_members(file) if is_zip else _tar_members(file, self._start):
                        if not is_clutter(name):
                            yield Member(name, f"{self.label}:{name}", read)
            except _FAULTS as error:
                reason = getattr(error, "strerror", None) or f"the archive is cut or damaged: {describe(error)}"
                yield Member(self.path.name, self.label, partial(_refuse, reason))
        elif self.is_pipe:
            yield Member(
                "stdin" if self.path == STANDARD else self.path.name, self.label, partial(_read, self._open), True
            )
        else:
            yield file_member(self.path.name, self.path, named=True)


class _StrictEntry(tarfile.TarInfo):
    """`tarfile` takes a cut or damaged header for the archive's end, and reads an extended header of any size."""

    @classmethod
    def fromtarfile(cls, archive: tarfile.TarFile) -> Self:
        try:
            return super().fromtarfile(archive)
        except tarfile.EOFHeaderError:  # type: ignore[attr-defined]
            raise
        except tarfile.HeaderError as error:
            raise tarfile.ReadError(str(error)) from None

    def _proc_member(self, archive: tarfile.TarFile) -> Any:
        if self.size < 0 or (self.type in b"LKxXg" and self.size > _MAX_EXTENDED_HEADER):
            raise tarfile.ReadError("a header has an impossible size")
        return super()._proc_member(archive)  # type: ignore[misc]


def tar_entries(archive: tarfile.TarFile) -> Iterator[tarfile.TarInfo]:
    """Iterate without the list of all members that `tarfile` would otherwise keep."""
    while entry := archive.next():
        archive.members.clear()  # type: ignore[attr-defined]
        yield entry


def _tar_members(file: IO[bytes], start: bytes) -> Iterator[tuple[str, Callable[[], bytes]]]:
    # Unlike tarfile's own decompression, these verify checksums and read concatenated streams.
    for magic, decompress in _DECOMPRESSORS.items():
        if start.startswith(magic) and start[257:262] != b"ustar":
            file = decompress(file)
    with tarfile.open(fileobj=file, mode="r|", tarinfo=_StrictEntry) as archive:
        for entry in tar_entries(archive):
            if entry.isfile():
                yield entry.name, partial(_read, partial(archive.extractfile, entry), entry.size)
            elif not entry.isdir():
                yield entry.name, partial(_refuse, "links and devices in archives are not followed")
    while file.read(1 << 20):  # on to the checksum, and to spare the writer a broken pipe
        pass


def _zip_members(file: IO[bytes]) -> Iterator[tuple[str, Callable[[], bytes]]]:
    with ExitStack() as stack:
        if not file.seekable():  # a zip's index is at its end
            pipe, file = file, stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(pipe, file)
        archive = stack.enter_context(zipfile.ZipFile(file))
        for entry in archive.infolist():
            name = entry.filename.replace("\\", "/")  # as some Windows tools write it
            if stat.S_ISLNK(entry.external_attr >> 16):
                yield name, partial(_refuse, "links and devices in archives are not followed")
            elif not name.endswith("/"):
                yield name, partial(_read, partial(archive.open, entry), entry.file_size)
