"""Reading inputs: a file, a folder, a tar or zip archive, a pipe or a URL, each as a sequence of members."""

import glob
import io
import os
import re
import sys
import tarfile
from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import IO, Any

from msdec.errors import CutInputError, SettingsError, UnreachableError, describe
from msdec.files import remote, tars, zips
from msdec.files.folders import is_clutter, walk
from msdec.files.images.opening import is_image
from msdec.files.members import FAULTS, Member, file_member, read_whole, refuse
from msdec.files.network import Unreachable
from msdec.files.streams import Rewound
from msdec.format.header import MAGIC
from msdec.format.source import is_url

STANDARD = Path("-")
_SHARD_SUFFIXES = (".tar", ".zip", ".tgz", ".tzst", ".tar.gz", ".tar.bz2", ".tar.xz", ".tar.zst")
_MOST_EXPANSIONS = 1_000_000


class Input:
    """One argument of a command. `-` is standard input.

    Attributes:
        location: What makes the same input again.
        label: How to name it to the user.
        progress: How much of it the members so far have taken up, from 0 to 1, if that is known.
    """

    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.location = os.fspath(location)
        self.url = self.location if is_url(self.location) else None
        self.path = Path(remote.without_secrets(self.url) if self.url else location)
        self.label = remote.without_secrets(self.url) if self.url else str(self.path)
        if self.path == STANDARD:
            self.label = "standard input"
        self.progress: float | None = None
        self._fault: OSError | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Input, (self.location,)

    @property
    def has_archives_name(self) -> bool:
        return is_shard_name(self.path.name)

    @property
    def stem(self) -> str:
        """Its name without the suffixes of an archive, or of any other file without its last."""
        name = self.path.name if self.url else Path(os.path.abspath(self.path)).name  # noqa: PTH100  # follows no link
        if suffix := next((it for it in _SHARD_SUFFIXES if name.lower().endswith(it)), None):
            return name[: -len(suffix)]
        return name if self.location.endswith("/") or self.path.is_dir() else Path(name).stem

    @cached_property
    def is_folder(self) -> bool:
        if self.url:
            return self._remote_files is not None
        return self.path != STANDARD and os.path.isdir(self.path)  # noqa: PTH112  # unlike Path's, never raises

    @cached_property
    def is_pipe(self) -> bool:
        if self.url:
            return False
        return self.path == STANDARD or (os.path.exists(self.path) and not (self.is_folder or self.path.is_file()))  # noqa: PTH110

    @property
    def is_archive(self) -> bool:
        start = self._start
        if tars.is_plain_tar(start):
            return True
        if start.startswith(MAGIC) or is_image(start):
            return False
        is_packed = start.startswith((*zips.SIGNATURES, *tars.DECOMPRESSORS))
        return is_packed or self.has_archives_name

    @property
    def is_single(self) -> bool:
        return not self.is_folder and not self.is_archive

    def shards(self) -> list["Input"]:
        """The archives in a folder, and the folder itself if it has streams too. Any other input is its own shard."""
        archives, has_streams = [], False
        for name, location in (self._remote_files if self.url else walk(self.path)) or () if self.is_folder else ():
            has_streams |= name.lower().endswith(".msh")
            if is_shard_name(name) and not is_clutter(name):
                archives.append(Input(location))
        return [*archives, self] if has_streams or not archives else archives

    def members(self, skip: Iterable[Path] = (), measures: bool = False) -> Iterator[Member]:
        """Never raises: a fault in the input as a whole is a last member that cannot be read.

        Args:
            measures: Count a folder's files first, for the sake of `progress`.
        """
        try:
            if self.is_folder:
                yield from self._folder_members(skip, measures)
            elif self.is_archive:
                yield from self._archive_members()
            elif self._fault and self.url:
                yield self._fault_member(self._fault)
            elif self.is_pipe or self.url:
                self.progress = 1
                name = "stdin" if self.path == STANDARD else self.path.name
                yield Member(name, self.label, partial(read_whole, self._open), named=True)
            else:
                self.progress = 1
                yield file_member(self.path.name, self.path, named=True)
        finally:
            if self.path != STANDARD and (stream := vars(self).pop("_stream", None)):
                stream.close()

    def _folder_members(self, skip: Iterable[Path], measures: bool) -> Iterator[Member]:
        if self.url:
            files = [(name, url) for name, url in self._remote_files or () if not is_clutter(name)]
            openers = ((name, url, partial(remote.open_url, url)) for name, url in files)
            members = (Member(name, remote.without_secrets(url), partial(read_whole, it)) for name, url, it in openers)
            count = len(files)
        else:
            members = (file_member(name, path) for name, path in walk(self.path, skip))
            count = sum(1 for _ in walk(self.path, skip)) if measures else 0
        for number, member in enumerate(members, 1):
            self.progress = min(number / count, 1) if count else None
            yield member

    def _archive_members(self) -> Iterator[Member]:
        is_zip = self._start.startswith(zips.SIGNATURES) and not tars.is_plain_tar(self._start)
        try:
            with self._open() as file:
                size = os.fstat(file.fileno()).st_size if file.seekable() else 0
                members = (
                    zips.zip_members(file, self.label) if is_zip else tars.tar_members(file, self._start, self.label)
                )
                for member in members:
                    if not is_clutter(member.name):
                        self.progress = file.tell() / size if size and not is_zip else self._download_progress
                        yield member
        except FAULTS as error:
            yield self._fault_member(error)

    @property
    def _download(self) -> Any:
        """The `ResumingFile`, if one is open."""
        return getattr(vars(self).get("_stream"), "raw", None) if self.url else None

    @property
    def _download_progress(self) -> float | None:
        return self._download.position / self._download.size if self._download and self._download.size else None

    def _fault_member(self, error: Exception) -> Member:
        """A parser may have taken a network's fault for the archive's, so the download itself is asked."""
        error = (self._download and self._download.fault) or error
        if reason := getattr(error, "strerror", None):
            read = partial(refuse, reason, UnreachableError)
        else:
            read = partial(refuse, f"the archive is cut or damaged: {describe(error)}", CutInputError)
        return Member(self.path.name or "input", self.label, read, is_fault=True)

    @cached_property
    def _remote_files(self) -> list[tuple[str, str]] | None:
        try:
            return remote.files_below(self.url) if self.url else None
        except Unreachable as error:
            if self.location.endswith("/") or not isinstance(error.__cause__, PermissionError):
                self._fault = error  # a lone object may be readable though its folder is not
            return None

    @cached_property
    def _stream(self) -> IO[bytes]:
        """Of a pipe or a URL, which is opened only once."""
        if self._fault:
            raise self._fault
        if self.url:
            return remote.open_url(self.url)
        return sys.stdin.buffer if self.path == STANDARD else self.path.open("rb")

    @cached_property
    def _start(self) -> bytes:
        try:
            if self.is_pipe or self.url:
                return self._stream.read(tarfile.BLOCKSIZE)
            with self.path.open("rb") as file:
                return file.read(tarfile.BLOCKSIZE)
        except OSError as error:  # reading the member reports it
            self._fault = error
            return b""

    def _open(self) -> IO[bytes]:
        if self.is_pipe or self.url:
            return io.BufferedReader(Rewound(self._start, self._stream))
        return self.path.open("rb")


def is_shard_name(name: str) -> bool:
    return name.lower().endswith(_SHARD_SUFFIXES)


def find_inputs(names: Iterable[str | os.PathLike[str]]) -> list[Input]:
    """Each name as it stands if there is such a file, and otherwise with its braces and globs expanded."""
    return [Input(location) for name in names for location in _expanded(os.fspath(name))]


def _expanded(name: str) -> list[str]:
    if remote.is_web(name):  # which has no globs, and whose query may be signed
        path, mark, query = name.partition("?")
        return [it + mark + query for it in _without_braces(path)]
    if not (glob.has_magic(name) or "{" in name) or _exists(name):
        return [name]
    return [match for pattern in _without_braces(name) for match in _matching(pattern) or [pattern]]


def _exists(name: str) -> bool:
    try:
        return remote.is_file(name) if is_url(name) else os.path.lexists(name)
    except Unreachable:  # opening it reports the fault
        return False


def _without_braces(name: str) -> list[str]:
    if "{" not in name:
        return [name]
    from braceexpand import braceexpand

    too_many = SettingsError(f"{name} stands for over {_MOST_EXPANSIONS:,} names")
    if any(
        abs(int(first) - int(last)) > _MOST_EXPANSIONS
        for first, last in re.findall(r"(\d{1,99})\.\.-?(\d{1,99})", name)
    ):
        raise too_many
    try:
        names = list(islice(braceexpand(name, escape=False), _MOST_EXPANSIONS + 1))
    except ValueError:  # unbalanced
        return [name]
    if len(names) > _MOST_EXPANSIONS:
        raise too_many
    return names


def _matching(pattern: str) -> list[str]:
    if not glob.has_magic(pattern):
        return []
    if not is_url(pattern):
        return sorted(glob.glob(pattern, recursive=True))  # noqa: PTH207
    try:
        return remote.matching(pattern)
    except Unreachable as error:
        raise UnreachableError(f"{remote.without_secrets(pattern)}: cannot be listed: {describe(error)}") from None
