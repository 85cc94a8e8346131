"""Writing a tar or a zip, so that a run can be killed at any moment and resumed."""

import gzip
import os
import shutil
import struct
import sys
import tarfile
import time
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO

from msdec.errors import MsdecError
from msdec.files.atomic import append_whole, atomic_file, blamed_on, is_device, lock_on, naming, partial_path
from msdec.files.claims import another_run, is_at
from msdec.files.inputs import STANDARD, Input, input_at
from msdec.files.names import name_key
from msdec.files.sinks import Ending, Sink
from msdec.files.tars import open_zstd, tar_entries
from msdec.files.zips import TIMESTAMP_FIELD

TAR_END = bytes(2 * tarfile.BLOCKSIZE)
ARCHIVE_SUFFIXES = (".tar", ".zip", ".tar.gz", ".tgz", ".tar.zst", ".tzst")
_MEMBER_TIME = 315_619_200  # 2 January 1980, near zip's earliest: the same inputs give the same archive
_LATEST_TIME = (1 << 32) - 1

Span = tuple[int, int]  # where a member starts and ends in the journal, with its header


def tar_record(name: str, data: bytes, modified: float | None = None) -> list[bytes]:
    """The pieces of one member of a tar."""
    entry = tarfile.TarInfo(name)
    entry.size = len(data)
    entry.mtime = int(modified) if modified is not None and 0 <= modified <= _LATEST_TIME else _MEMBER_TIME
    is_plain = name.isascii() and len(name) <= tarfile.LENGTH_NAME  # then both formats give the same bytes
    return [
        entry.tobuf(tarfile.USTAR_FORMAT if is_plain else tarfile.PAX_FORMAT),
        data,
        bytes(-len(data) % tarfile.BLOCKSIZE),
    ]


class ArchiveSink(Sink):
    """Appends to a hidden plain tar, the journal, which can be cut back to its last whole member after any crash.

    At the end that is renamed, or repacked as a zip or a compressed tar. A pipe gets the tar as it grows.
    A resumed run ends with its members in the inputs' order, so that a repaired picture rejoins its sample.

    It locks the archive. Where locks do not work, it finds out that another run has the journal, and gives up.

    Args:
        resume: Continue with the journal, if there is one.
        reopens: Failing that, continue with the archive that an earlier run finished.
        is_live: Publish the members so far, however the run ends; see Note [Live inputs].
    """

    def __init__(self, path: Path, resume: bool, reopens: bool = False, is_live: bool = False) -> None:
        self._path = path
        self._is_live = is_live
        self._journal = partial_path(path.with_name(path.name + ".tar"))
        self._finished: dict[int, Span] = {}
        self._order: list[Span] = []
        self._length = 0
        self._is_streamed = path == STANDARD or (is_device(path) and path.suffix.lower() == ".tar")
        if self._is_streamed:
            self._file: IO[bytes] = sys.stdout.buffer if path == STANDARD else path.open("wb")
            return
        with naming(self._label), ExitStack() as stack:
            stack.enter_context(lock_on(path))
            if not resume:
                self._discard()
            elif not self._journal.exists() and (earlier := self._earlier(reopens)):
                self._reopen(earlier)
            if self._journal.exists():
                self._finished = _whole_members(self._journal)
            self._length = max((end for _, end in self._finished.values()), default=0)
            self._file = self._journal.open("ab", buffering=0 if is_live else -1)
            self._file.truncate(self._length)
            self._status = os.fstat(self._file.fileno())
            self._lock = stack.pop_all()

    @property
    def _label(self) -> str:
        return str(self._path)

    def _discard(self) -> None:
        self._journal.unlink(missing_ok=True)

    def _earlier(self, reopens: bool) -> Input | None:
        """Return the archive to continue with, if there is one."""
        return input_at(self._path) if reopens and self._path.is_file() else None

    def _reopen(self, earlier: Input) -> None:
        with atomic_file(self._journal) as file:
            for member in earlier.members():
                try:
                    is_stamped = (member.modified or 0) > _MEMBER_TIME  # zip's own default is a day before ours
                    file.writelines(tar_record(member.name, member.read(), member.modified if is_stamped else None))
                except MsdecError as error:
                    raise error.about(f"cannot resume {member.origin}") from None

    def is_finished(self, name: str) -> bool:
        return bool(self._finished) and name_key(name) in self._finished

    def names(self) -> Iterator[str]:
        """Yield the names of the members that an earlier run wrote."""
        return (member.name for member in input_at(self._journal).members()) if self._finished else iter(())

    def write(self, name: str, data: bytes, modified: float | None = None) -> None:
        record = tar_record(name, data, modified)
        start = self._length
        try:
            self._append(record)
        except OSError as error:
            raise blamed_on(self._label, error) from error
        if self._finished:
            self._order.append((start, self._length))

    def _append(self, pieces: list[bytes]) -> None:
        if self._is_live and not self._is_streamed:
            append_whole(self._file, self._length, b"".join(pieces), spare=0 if pieces == [TAR_END] else len(TAR_END))
        else:
            self._file.writelines(pieces)
            self._file.flush()
        self._length += sum(map(len, pieces))
        if not self._is_streamed and self._file.seek(0, os.SEEK_END) != self._length:
            self._discard()
            raise another_run()

    def _check_journal(self) -> None:
        if not is_at(self._journal, self._status) or self._journal.stat().st_size != self._length:
            raise another_run()

    def keep(self, name: str) -> None:
        self._order.append(self._finished[name_key(name)])

    def close(self, ending: Ending) -> None:
        ending = Ending.PUBLISH if self._is_live and self._length else ending
        if self._is_streamed:
            self._file.write(TAR_END * (ending is Ending.PUBLISH))
            self._file.flush() if self._path == STANDARD else self._file.close()
            return
        with self._lock:
            if ending is Ending.PUBLISH:
                with naming(self._label), self._file:
                    self._append([TAR_END])
                    os.fsync(self._file.fileno())
                self._publish()
                return
            with suppress(OSError):  # the full disk that ended the run
                self._file.close()
            if is_at(self._journal, self._status) and (ending is Ending.DISCARD or not self._length):
                self._discard()

    def _restore_order(self) -> None:
        if self._order == sorted(self._order):
            return
        from_other_inputs = sorted(set(self._finished.values()) - set(self._order))
        with atomic_file(self._journal, durable=True) as ordered, self._journal.open("rb") as journal:
            for start, end in from_other_inputs + self._order:
                journal.seek(start)
                ordered.write(journal.read(end - start))
            ordered.write(TAR_END)
            self._check_journal()
            self._status, self._length = os.fstat(ordered.fileno()), ordered.tell()

    def _publish(self) -> None:
        suffix = self._path.suffix.lower()
        with naming(self._label):
            self._restore_order()
            self._check_journal()
            if suffix == ".tar":
                self._journal.replace(self._path)
                return
            try:
                with atomic_file(self._path, durable=True) as file:
                    _write_zip(self._journal, file) if suffix == ".zip" else _compress(self._journal, file, suffix)
                    self._check_journal()
            except OSError as error:
                if not self._is_live or (plain := self._path.with_name(f"{self._path.name}.tar")).exists():
                    raise
                self._journal.replace(plain)
                raise OSError(error.errno, f"{error.strerror}; its frames are in {plain}") from error
            self._journal.unlink()


def _compress(journal: Path, file: IO[bytes], suffix: str) -> None:
    packer = open_zstd(file, "wb") if suffix.endswith("zst") else gzip.GzipFile("", "wb", 1, file, mtime=0)
    with packer as compressed, journal.open("rb") as plain:
        shutil.copyfileobj(plain, compressed)


def _write_zip(journal: Path, file: IO[bytes]) -> None:
    with zipfile.ZipFile(file, "w") as packed, tarfile.open(journal, "r:") as source:
        for entry in tar_entries(source):
            content = source.extractfile(entry)
            assert content is not None
            info = zipfile.ZipInfo(os.fsencode(entry.name).decode(errors="backslashreplace"))
            info.external_attr = 0o100644 << 16
            if entry.mtime != _MEMBER_TIME:
                info.date_time = time.localtime(max(entry.mtime, _MEMBER_TIME))[:6]
                info.extra = struct.pack("<HHBI", TIMESTAMP_FIELD, 5, 1, int(entry.mtime))
            packed.writestr(info, content.read())


def _whole_members(journal: Path) -> dict[int, Span]:
    """Return the journal's complete members, by `name_key`."""
    size, spans = journal.stat().st_size, {}
    with suppress(tarfile.TarError), tarfile.open(journal, "r:") as archive:
        for entry in tar_entries(archive):
            if (end := entry.offset_data + entry.size + -entry.size % tarfile.BLOCKSIZE) > size:
                break
            spans[name_key(entry.name)] = entry.offset, end
    return spans
