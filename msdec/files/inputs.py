"""Reading inputs: a file, a folder, a tar or zip archive, a pipe or a URL, each as a sequence of members."""

import glob
import io
import os
import re
import sys
import tarfile
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import IO

from msdec.errors import SettingsError, describe
from msdec.files import remote, tars, zips
from msdec.files.folders import is_clutter, walk
from msdec.files.images.opening import is_image
from msdec.files.members import FAULTS, Member, file_member, read_whole, refuse
from msdec.files.streams import Rewound
from msdec.format.header import MAGIC

STANDARD = Path("-")
_SHARD_SUFFIXES = (".tar", ".zip", ".tgz", ".tzst", ".tar.gz", ".tar.bz2", ".tar.xz", ".tar.zst")
_MOST_EXPANSIONS = 1_000_000


class Input:
    """One argument of a command. `-` is standard input.

    Attributes:
        location: What makes the same input again.
        label: How to name it to the user.
    """

    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.location = os.fspath(location)
        self.url = self.location if remote.is_url(self.location) else None
        self.path = Path(remote.without_secrets(self.url) if self.url else location)
        self.label = remote.without_secrets(self.url) if self.url else str(self.path)
        if self.path == STANDARD:
            self.label = "standard input"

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
        return is_packed or self.path.name.lower().endswith(_SHARD_SUFFIXES)

    @property
    def is_single(self) -> bool:
        return not self.is_folder and not self.is_archive

    def shards(self) -> list["Input"]:
        """The archives in a folder that has no stream of its own. Any other input is its own one shard."""
        archives = []
        for name, location in (self._remote_files or walk(self.path)) if self.is_folder else ():
            if name.lower().endswith(".msh"):
                return [self]
            if name.lower().endswith(_SHARD_SUFFIXES) and not is_clutter(name):
                archives.append(Input(location))
        return archives or [self]

    def members(self, skip: Iterable[Path] = ()) -> Iterator[Member]:
        """Never raises: a fault in the input as a whole is a last member that cannot be read."""
        if self.is_folder and self.url:
            for name, url in self._remote_files or ():
                if not is_clutter(name):
                    yield Member(name, remote.without_secrets(url), partial(read_whole, partial(remote.open_url, url)))
        elif self.is_folder:
            yield from (file_member(name, path) for name, path in walk(self.path, skip))
        elif self.is_archive:
            yield from self._archive_members()
        elif self.is_pipe or self.url:
            name = "stdin" if self.path == STANDARD else self.path.name
            yield Member(name, self.label, partial(read_whole, self._open), named=True)
        else:
            yield file_member(self.path.name, self.path, named=True)

    def _archive_members(self) -> Iterator[Member]:
        is_zip = self._start.startswith(zips.SIGNATURES) and not tars.is_plain_tar(self._start)
        try:
            with self._open() as file, self._stream if self.url else nullcontext():
                members = (
                    zips.zip_members(file, self.label) if is_zip else tars.tar_members(file, self._start, self.label)
                )
                yield from (member for member in members if not is_clutter(member.name))
        except FAULTS as error:
            reason = getattr(error, "strerror", None) or f"the archive is cut or damaged: {describe(error)}"
            yield Member(self.path.name, self.label, partial(refuse, reason))

    @cached_property
    def _remote_files(self) -> list[tuple[str, str]] | None:
        return remote.files_below(self.url) if self.url else None

    @cached_property
    def _stream(self) -> IO[bytes]:
        """Of a pipe or a URL, which is opened only once."""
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
        except OSError:  # reading the member reports it
            return b""

    def _open(self) -> IO[bytes]:
        if self.is_pipe or self.url:
            return io.BufferedReader(Rewound(self._start, self._stream))
        return self.path.open("rb")


def find_inputs(names: Iterable[str | os.PathLike[str]]) -> list[Input]:
    """Each name as it stands if there is such a file, and otherwise with its braces and globs expanded."""
    return [Input(location) for name in names for location in _expanded(os.fspath(name))]


def _expanded(name: str) -> list[str]:
    if os.path.lexists(name):
        return [name]
    return [match for pattern in _without_braces(name) for match in _matching(pattern) or [pattern]]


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
    return remote.matching(pattern) if remote.is_url(pattern) else sorted(glob.glob(pattern, recursive=True))  # noqa: PTH207
