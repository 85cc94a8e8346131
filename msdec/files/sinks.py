"""Writing outputs: one file, a folder, or a tar or zip archive. None of them ever shows a half-written file."""

import errno
import gzip
import hashlib
import os
import shutil
import sys
import tarfile
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Protocol

from msdec.errors import ArchiveError, MsdecError, SettingsError
from msdec.files.atomic import atomic_file, naming, partial_path, write_atomically
from msdec.files.members import STANDARD, Input, tar_entries

_ARCHIVE_SUFFIXES = (".tar", ".zip", ".tar.gz", ".tgz")
_MEMBER_TIME = 315_619_200  # 2 January 1980, near zip's earliest: the same inputs give the same archive
_ERRORS_OF_ONE_NAME = (errno.ENAMETOOLONG, errno.EISDIR, errno.ENOTDIR, errno.EEXIST, errno.EINVAL, errno.EILSEQ)


def name_key(name: str) -> int:
    """Stands for a name in a set of millions, in a fraction of its memory."""
    return int.from_bytes(hashlib.blake2b(os.fsencode(name), digest_size=11).digest())


def is_archive_name(path: Path) -> bool:
    return path.name.lower().endswith(_ARCHIVE_SUFFIXES) and not path.is_dir()


def refuse_to_overwrite(output: Path, inputs: Sequence[Path | None]) -> None:
    if output != STANDARD and output.exists() and any(it and it.exists() and it.samefile(output) for it in inputs):
        raise SettingsError(f"{output} is also an input, and inputs are never overwritten; choose another output")


class Sink(Protocol):
    """Where results go.

    Attributes:
        is_done: Whether a name was finished by an earlier run that is being resumed. It can be pickled.
    """

    is_done: Callable[[str], bool]

    def write(self, name: str, data: bytes) -> None:
        """Raises `ArchiveError` for a fault of this one name, and `OSError` for one that ends the run."""

    def close(self, *, publish: bool) -> None:
        """End the run. Without `publish`, an archive stays unfinished, for `--resume`."""


def _never(_name: str) -> bool:
    return False


def _exists(root: Path, name: str) -> bool:
    return os.path.isfile(root / name)  # noqa: PTH113  # unlike Path's, never raises


def _listed(keys: set[int], name: str) -> bool:
    return name_key(name) in keys


class FileSink:
    """The one result, under the name that the user chose, or on standard output."""

    def __init__(self, path: Path, resume: bool) -> None:
        self._path = path
        self.is_done: Callable[[str], bool] = bool if resume and path != STANDARD and path.is_file() else _never

    def write(self, name: str, data: bytes) -> None:
        if self._path == STANDARD:
            sys.stdout.buffer.write(data)
            sys.stdout.buffer.flush()
        else:
            follow = self._path.is_symlink() and self._path.is_file()  # such as /dev/stdout, redirected
            write_atomically(self._path.resolve() if follow else self._path, data)

    def close(self, *, publish: bool) -> None:
        pass


class FolderSink:
    def __init__(self, root: Path, resume: bool, inputs: Sequence[Path]) -> None:
        if root.exists() and not root.is_dir():
            raise SettingsError(f"{root} is a file, but these inputs need a folder, a .tar or a .zip as their output")
        self._root, real_root = root, root.resolve()
        # A folder that holds the output is read around it, so writing there cannot touch its inputs.
        self._inputs = {str(real) for path in inputs if not real_root.is_relative_to(real := path.resolve())}
        self.is_done: Callable[[str], bool] = partial(_exists, root) if resume else _never
        self._places: dict[Path, Path] = {}

    def write(self, name: str, data: bytes) -> None:
        target = self._root / name
        try:
            if target.parent not in self._places:
                self._places = {target.parent: self._prepare(target.parent)}
            if str(self._places[target.parent] / target.name) in self._inputs:
                raise ArchiveError(f"its output {target} is an input, and inputs are never overwritten")
            with atomic_file(target) as file:
                file.write(data)
        except OSError as error:
            if error.errno in _ERRORS_OF_ONE_NAME:
                raise ArchiveError(f"cannot write {target}: {error.strerror}") from None
            raise

    def _prepare(self, folder: Path) -> Path:
        real = folder.resolve()
        if not real.is_relative_to(self._root.resolve()):
            raise ArchiveError(f"{folder} is a link that leads out of the output")
        if any(str(it) in self._inputs for it in (real, *real.parents)):
            raise ArchiveError(f"its output would land in {folder}, among the inputs")
        folder.mkdir(parents=True, exist_ok=True)
        return real

    def close(self, *, publish: bool) -> None:
        if publish:
            self._root.mkdir(parents=True, exist_ok=True)


class ArchiveSink:
    """Appends to a hidden plain tar, which can be cut back to its last whole member after any crash.

    At the end that is renamed, or repacked as a zip or a compressed tar. Standard output gets the tar as it grows.
    """

    def __init__(self, path: Path, resume: bool) -> None:
        self._path, self._journal = path, partial_path(path.with_name(path.name + ".tar"))
        done: set[int] = set()
        self.is_done: Callable[[str], bool] = partial(_listed, done) if resume else _never
        if path == STANDARD:
            self._file: IO[bytes] = sys.stdout.buffer
            return
        with naming(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            if resume and not self._journal.exists() and path.exists():
                self._reopen_finished()
            length = _whole_members(self._journal, done) if resume and self._journal.exists() else 0
            self._file = self._journal.open("ab")
            self._file.truncate(length)
            self._file.seek(length)

    def _reopen_finished(self) -> None:
        with atomic_file(self._journal) as self._file:
            for member in Input(self._path).members():
                try:
                    self.write(member.name, member.read())
                except MsdecError as error:
                    raise error.about(f"cannot resume {member.origin}") from None

    def write(self, name: str, data: bytes) -> None:
        entry = tarfile.TarInfo(name)
        entry.size, entry.mtime = len(data), _MEMBER_TIME
        with naming(self._path):
            self._file.writelines([entry.tobuf(), data, bytes(-len(data) % tarfile.BLOCKSIZE)])
            self._file.flush()

    def close(self, *, publish: bool) -> None:
        if self._path == STANDARD:
            self._file.write(bytes(2 * tarfile.BLOCKSIZE * publish))
            self._file.flush()
        elif publish:
            with naming(self._path):
                with self._file:
                    self._file.write(bytes(2 * tarfile.BLOCKSIZE))
                    self._file.flush()
                    os.fsync(self._file.fileno())
                self._publish()
        else:
            with suppress(OSError):  # the full disk that ended the run
                self._file.close()
            if not self._journal.stat().st_size:
                self._journal.unlink()

    def _publish(self) -> None:
        if self._path.suffix.lower() == ".tar":
            self._journal.replace(self._path)
            return
        with atomic_file(self._path, durable=True) as file:
            if self._path.suffix.lower() == ".zip":
                with zipfile.ZipFile(file, "w") as packed, tarfile.open(self._journal, "r:") as journal:
                    for entry in tar_entries(journal):
                        content = journal.extractfile(entry)
                        assert content is not None
                        info = zipfile.ZipInfo(os.fsencode(entry.name).decode(errors="backslashreplace"))
                        info.external_attr = 0o100644 << 16
                        packed.writestr(info, content.read())
            else:
                with self._journal.open("rb") as plain, gzip.GzipFile("", "wb", 1, file, mtime=0) as compressed:
                    shutil.copyfileobj(plain, compressed)
        self._journal.unlink()


def _whole_members(journal: Path, names: set[int]) -> int:
    """The length of the journal up to its last whole member. Adds those members to `names`."""
    size, length = journal.stat().st_size, 0
    with suppress(tarfile.TarError), tarfile.open(journal, "r:") as archive:
        for entry in tar_entries(archive):
            if (end := entry.offset_data + entry.size + -entry.size % tarfile.BLOCKSIZE) > size:
                break
            names.add(name_key(entry.name))
            length = end
    return length
