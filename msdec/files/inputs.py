"""Reading inputs, each as a sequence of members. There is a class for each kind of place that one can be in.

Note [Live inputs]
------------------
A file can be read again, and a camera's frames on a port or a pipe cannot. `find_inputs` decides once that an input
is live, and three rules follow from that.

1. It is read by a thread of its own, into a bounded queue. A signal ends it there, and what was read is still used.
2. Whatever ends the run, the output is published with the frames so far.
3. A later run continues after the earlier one's frames, or is refused. It never replaces or skips any.
"""

import io
import os
import tarfile
from abc import ABC, abstractmethod
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any

from msdec.errors import ChangedInputError, CutInputError, UnreachableError, describe
from msdec.files import remote, tars, zips
from msdec.files.folders import is_clutter, walk
from msdec.files.members import FAULTS, Member, file_member, read_whole, refuse
from msdec.files.network import Changed, Forbidden, Unreachable
from msdec.files.patterns import expanded
from msdec.files.places import inside, lineage, place_of
from msdec.files.ports import open_port
from msdec.files.read_ahead import ReadAhead
from msdec.files.spool import LazyMembers, Spool
from msdec.files.streams import Rewound, Unchanging
from msdec.format.header import MAGIC
from msdec.format.source import is_url
from msdec.images.opening import IMAGE_SUFFIXES, is_image

STANDARD = Path("-")
_SHARD_SUFFIXES = (".tar", ".zip", ".tgz", ".tzst", ".tar.gz", ".tar.bz2", ".tar.xz", ".tar.zst")


class Input(ABC):
    """One argument of a command: a file, an archive or a folder. `input_at` makes one.

    Attributes:
        location: What makes the same input again.
        label: How to name it to the user.
        is_live: It gives a camera's frames, which cannot be read again; see Note [Live inputs].
        progress: The fraction of it that has been read, from 0 to 1, if that is known.
        folders: The relative names of some of its folders, once its members are known: all that hold no file.
    """

    url: str | None = None
    is_pipe = False
    is_live = False
    _raw: Any = None  # what it is being read from, if that keeps its `fault`

    def __init__(self, location: str, label: str) -> None:
        self.location = location
        self.label = label
        self.path = Path(label)
        self.progress: float | None = None
        self.folders: set[str] = set()

    def __reduce__(self) -> tuple[Any, ...]:
        return input_at, (self.location,)

    @abstractmethod
    def open(self) -> IO[bytes]:
        """Open it from its start, if it is not a folder."""

    @abstractmethod
    def _read_start(self) -> bytes: ...

    @abstractmethod
    def _as_member(self) -> Member: ...

    @property
    def is_folder(self) -> bool:
        return False

    def _names(self, skip: Container[str] = ()) -> Iterable[str]:
        """Return the relative name of each file, if it is a folder."""
        return ()

    def _member_named(self, name: str) -> Member:
        raise NotImplementedError

    @property
    def has_archives_name(self) -> bool:
        return is_shard_name(self.path.name)

    @property
    def stem(self) -> str:
        """Its name without the suffixes of an archive, or of any other file without its last."""
        name = Path(os.path.abspath(self.path)).name  # noqa: PTH100  # follows no link
        if suffix := next((it for it in _SHARD_SUFFIXES if name.lower().endswith(it)), None):
            return name[: -len(suffix)]
        return name if self.location.endswith("/") or self.path.is_dir() else Path(name).stem

    @cached_property
    def start(self) -> bytes:
        """Its first block; or nothing if it cannot be read, which reading its member then reports."""
        try:
            return self._read_start()
        except OSError:
            return b""

    @property
    def is_archive(self) -> bool:
        if tars.is_plain_tar(self.start):
            return True
        if self.start.startswith(MAGIC) or is_image(self.start):
            return False
        return self.start.startswith((*zips.SIGNATURES, *tars.DECOMPRESSORS)) or self.has_archives_name

    @property
    def is_single(self) -> bool:
        return not self.is_folder and not self.is_archive

    def shards(self) -> list["Input"]:
        """Return the archives in a folder, and the folder itself if it has streams too. Anything else is one shard."""
        archives, has_streams = [], False
        for name in self._names():
            has_streams |= name.lower().endswith(".msh")
            if is_shard_name(name):
                archives.append(input_at(inside(self.location, name)))
        return [*archives, self] if has_streams or not archives else archives

    def members(self, skip: Container[str] = (), measures: bool = False) -> Iterator[Member]:
        """Yield its members. It never raises: a fault in the input as a whole is a last member that cannot be read.

        Args:
            skip: Places in a folder that are skipped.
            measures: Count a folder's files first, for the sake of `progress`.
        """
        try:
            if self.is_folder:
                count = sum(1 for _ in self._names(skip)) if measures else 0
                for number, name in enumerate(self._names(skip), 1):
                    self.progress = min(number / count, 1) if count else None
                    yield self._member_named(name)
            elif self.is_archive:
                with ExitStack() as stack:
                    yield from self._archive_members(stack)
            else:
                self.progress = 1
                yield self._as_member()
        finally:
            self.close()

    def members_at_hand(self, skip: Container[str], stack: ExitStack) -> Sequence[Member]:
        """Return members that can be read in any order, until `stack` closes. A tar's are spooled to disk."""
        if self.is_folder:
            return LazyMembers(list(self._names(skip)), self._member_named)
        if self.is_zip:
            stack.callback(self.close)
            return [replace(it, is_fleeting=False) for it in self._archive_members(stack)]
        spool = Spool(stack)
        return LazyMembers(list(map(spool.put, self.members())), spool.member_at)

    def stop(self) -> bool:
        """End a live input after what has been read of it. Returns False if it is not being read."""
        return False

    def close(self) -> None:  # noqa: B027
        """Release anything that it holds open."""

    @property
    def is_zip(self) -> bool:
        return self.start.startswith(zips.SIGNATURES) and not tars.is_plain_tar(self.start)

    def _archive_members(self, stack: ExitStack) -> Iterator[Member]:
        is_zip = self.is_zip
        try:
            file = stack.enter_context(self.open())
            if is_zip:
                members = stack.enter_context(zips.zip_members(file, self.label, self.folders))
            else:
                members = tars.tar_members(file, self.start, self.label)
            for member in members:
                if not is_clutter(member.name):
                    self.progress = None if is_zip else self._share_read(file)
                    yield member
                if self._raw and self._raw.fault:
                    raise self._raw.fault
        except FAULTS as error:  # a parser may have taken the file's fault for the archive's
            yield self._fault_member((self._raw and self._raw.fault) or error)

    def _share_read(self, file: IO[bytes]) -> float | None:
        return None

    def _fault_member(self, error: Exception) -> Member:
        if reason := getattr(error, "strerror", None):
            read = partial(refuse, reason, ChangedInputError if isinstance(error, Changed) else UnreachableError)
        else:
            read = partial(refuse, f"the archive is cut or damaged: {describe(error)}", CutInputError)
        return Member(self.path.name or "input", self.label, read, is_fault=True)


class LocalInput(Input):
    """A file or a folder on this machine."""

    @cached_property
    def is_folder(self) -> bool:
        return os.path.isdir(self.path)  # noqa: PTH112  # unlike Path's, never raises

    def open(self) -> IO[bytes]:
        self._raw = Unchanging(self.path)
        return io.BufferedReader(self._raw, 1 << 16)

    def _read_start(self) -> bytes:
        with self.path.open("rb") as file:
            return file.read(tarfile.BLOCKSIZE)

    def _as_member(self) -> Member:
        return file_member(self.path.name, self.path, named=True)

    def _names(self, skip: Container[str] = ()) -> Iterable[str]:
        return walk(self.path, skip) if self.is_folder else ()

    def _member_named(self, name: str) -> Member:
        return file_member(name or self.path.name, self.path / name)

    def members_at_hand(self, skip: Container[str], stack: ExitStack) -> Sequence[Member]:
        with suppress(OSError):  # it is not a folder, or its members say what is wrong
            empty = [it for it in self.path.iterdir() if it.is_dir() and not any(True for _ in walk(it))]
            self.folders |= {it.name for it in empty if place_of(it) not in skip}
        return super().members_at_hand(skip, stack)

    def _share_read(self, file: IO[bytes]) -> float | None:
        return file.tell() / self._raw.size if self._raw.size else None


class _ReadOnce(Input):
    """An input that cannot be rewound. Its first block is kept, and replayed in front of the rest."""

    _stream: Any = None
    _fault: OSError | None = None

    @abstractmethod
    def _connect(self) -> IO[bytes]: ...

    def _read_start(self) -> bytes:
        try:
            if not self._fault:
                self._stream = self._connect()
                start = b""
                while MAGIC not in start and (part := self._stream.read1(tarfile.BLOCKSIZE - len(start))):
                    start += part  # a small frame on a live line must not wait for the next
                return start
        except OSError as error:
            self._fault = error
        return b""

    def open(self) -> IO[bytes]:
        start = self.start
        if self._fault:
            raise self._fault
        return io.BufferedReader(Rewound(start, self._stream))

    def _as_member(self) -> Member:
        name = "stdin" if self.path == STANDARD else self.path.name
        return Member(name, self.label, partial(read_whole, self.open), named=True, is_fleeting=True)

    def close(self) -> None:
        if self._stream and self.path != STANDARD:
            self._stream.close()
            self._stream = None
            del self.start


class PipeInput(_ReadOnce):
    """Standard input, a named pipe or a device."""

    is_pipe = True
    _ahead: ReadAhead | None = None

    def __init__(self, location: str) -> None:
        super().__init__(location, "standard input" if location == "-" else location)
        self.path = Path(location)

    def _connect(self) -> IO[bytes]:
        is_standard = self.path == STANDARD
        file = open_port(None if is_standard else self.path)
        if not self.is_live:
            return file
        self._ahead = ReadAhead(file, closes=not is_standard)
        return io.BufferedReader(self._ahead)

    def stop(self) -> bool:
        if self._ahead is None or self._ahead.closed:
            return False
        self._ahead.is_stopped = True
        return True


class RemoteInput(_ReadOnce):
    """An object or a folder at a URL."""

    def __init__(self, url: str) -> None:
        super().__init__(url, remote.without_secrets(url))
        self.url = url

    @property
    def _has_pictures_name(self) -> bool:
        """Trust such a suffix, which saves a request for each of thousands of objects."""
        return not self.location.endswith("/") and self.path.suffix.lower() in (".msh", *IMAGE_SUFFIXES)

    @property
    def is_folder(self) -> bool:
        return not self._has_pictures_name and self._listing is not None

    @property
    def is_archive(self) -> bool:
        return not self._has_pictures_name and super().is_archive

    @cached_property
    def _listing(self) -> dict[str, remote.Facts] | None:
        try:
            return remote.files_below(self.location)
        except Unreachable as error:
            if self.location.endswith("/") or not isinstance(error, Forbidden):
                self._fault = error  # a single object may be readable though its folder is not
            return None

    def _connect(self) -> IO[bytes]:
        file = remote.open_url(self.location)
        self._raw = file.raw
        return file

    def _as_member(self) -> Member:
        if self._has_pictures_name:
            return replace(_object(self.path.name, self.location), named=True)
        return self._fault_member(self._fault) if self._fault else super()._as_member()

    def _names(self, skip: Container[str] = ()) -> list[str]:
        names = [name for name in (self.is_folder and self._listing) or () if not is_clutter(name)]
        if not skip:
            return names
        above = set(lineage(place_of(self.location)))  # a folder that holds this one is no reason to skip anything

        def is_skipped(name: str) -> bool:
            return any(it in skip and it not in above for it in lineage(place_of(inside(self.location, name))))

        return [name for name in names if not is_skipped(name)]

    def _member_named(self, name: str) -> Member:
        assert self._listing is not None
        return _object(name, inside(self.location, name), self._listing[name].size)

    def _share_read(self, file: IO[bytes]) -> float | None:
        return self._raw.position / self._raw.size if self._raw.size else None


def _object(name: str, url: str, size: int = 0) -> Member:
    read = partial(read_whole, partial(remote.open_url, url), size)
    return Member(name, remote.without_secrets(url), read, size=size, overlaps=remote.overlaps(url))


def input_at(place: str | os.PathLike[str]) -> Input:
    """Return the input of the right kind. `-` is standard input."""
    location = os.fspath(place)
    if is_url(location):
        return RemoteInput(location)
    if Path(location) == STANDARD:
        return PipeInput("-")
    is_special = os.path.exists(location) and not (os.path.isdir(location) or os.path.isfile(location))  # noqa: PTH110, PTH112, PTH113
    return PipeInput(location) if is_special else LocalInput(location, str(Path(location)))


def is_shard_name(name: str) -> bool:
    return name.lower().endswith(_SHARD_SUFFIXES)


def find_inputs(names: Iterable[str | os.PathLike[str]], are_frames: bool = False) -> list[Input]:
    """Return the inputs that the names stand for, once their braces and globs are expanded.

    If they `are_frames`, of a camera, each pipe among them is live.
    """
    inputs = [input_at(location) for name in names for location in expanded(os.fspath(name))]
    for source in inputs:
        source.is_live = are_frames and source.is_pipe
    return inputs


def members_in(inputs: Sequence[Input], skip: Container[str] = (), measures: bool = False) -> Iterator[Member]:
    """Yield the members of all the inputs. If it `measures`, each has its `progress` through them."""
    for index, source in enumerate(inputs):
        for member in source.members(skip, measures):
            has_progress = measures and source.progress
            yield replace(member, progress=(index + (source.progress or 0)) / len(inputs)) if has_progress else member
