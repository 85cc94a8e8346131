"""What a command's OUT means: a file, a folder or an archive, on this machine or at a URL."""

import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from pathlib import Path
from typing import Self

from msdec.errors import SettingsError
from msdec.files import remote
from msdec.files.archive_sink import ARCHIVE_SUFFIXES, ArchiveSink
from msdec.files.inputs import STANDARD, Input
from msdec.files.joined_sink import JoinedSink
from msdec.files.remote_sinks import ObjectSink, RemoteArchiveSink
from msdec.files.sinks import FileSink, FolderSink, Sink, refuse_to_overwrite
from msdec.format.source import is_url
from msdec.images.writing import format_of

_FILE_SUFFIXES = (".msh", ".gz", ".bz2", ".xz", ".zst")


class Shape(Enum):
    FILE = auto()
    FOLDER = auto()
    ARCHIVE = auto()
    JOINED = auto()  # a file in which frames follow each other


@dataclass(frozen=True)
class Output:
    """`location` is a path, or if `is_remote`, a URL."""

    location: str
    shape: Shape
    is_remote: bool

    @classmethod
    def named(cls, name: str, is_single: bool, joined: str | None = None) -> Self:
        """`is_single` says whether there will be exactly one result. Several share a file of the suffix `joined`."""
        name = name.removeprefix("file://")
        is_remote, path = is_url(name), Path(name)
        if remote.is_web(name):
            raise SettingsError("an output cannot be an http URL; use s3:// or the like, or pipe - to your uploader")
        if is_remote:
            remote.check_protocol(name)
        if name == "-":
            if sys.stdout.isatty():
                raise SettingsError("refusing to write binary data to a terminal")
            return cls(name, Shape.JOINED if joined else Shape.FILE if is_single else Shape.ARCHIVE, False)
        if name.endswith(("/", os.sep)) or (not is_remote and path.is_dir()):
            return cls(name, Shape.FOLDER, is_remote)
        if name.lower().endswith(ARCHIVE_SUFFIXES):
            return cls(name, Shape.ARCHIVE, is_remote)
        if joined and path.suffix.lower() == joined and not is_remote:
            return cls(name, Shape.JOINED, False)
        if not is_single and (format_of(path) or path.suffix.lower() in _FILE_SUFFIXES):
            raise SettingsError(
                f"{name} names a file, but these inputs need a folder, a .tar or a .zip as their output"
            )
        return cls(name, Shape.FILE if is_single else Shape.FOLDER, is_remote)

    @property
    def path(self) -> Path:
        return Path(self.label)

    @property
    def label(self) -> str:
        return remote.without_secrets(self.location) if self.is_remote else self.location

    def absolute(self) -> Self:
        """The same, for a process with another working folder."""
        return self if self.is_remote else replace(self, location=str(self.path.absolute()))

    def is_whole(self) -> bool:
        """Whether an earlier run has left a file or an archive here."""
        if self.shape is Shape.FOLDER:
            return False
        return remote.is_file(self.location) if self.is_remote else self.path != STANDARD and self.path.is_file()

    def refuse_to_overwrite(self, inputs: Sequence[Input]) -> None:
        if not self.is_remote:
            refuse_to_overwrite(self.path, [Path(it.location.removeprefix("file://")) for it in inputs])
        elif any(it.location.rstrip("/") == self.location.rstrip("/") for it in inputs):
            raise SettingsError(
                f"{self.label} is also an input, and inputs are never overwritten; choose another output"
            )

    def open(self, resume: bool, inputs: Sequence[Input]) -> Sink:
        if self.shape is Shape.ARCHIVE:
            return RemoteArchiveSink(self.location, resume) if self.is_remote else ArchiveSink(self.path, resume)
        if self.shape is Shape.JOINED:
            return JoinedSink(self.path, any(source.is_pipe for source in inputs))
        if self.is_remote:
            return ObjectSink(self.location.rstrip("/") + "/" * (self.shape is Shape.FOLDER), resume)
        if self.shape is Shape.FOLDER:
            return FolderSink(self.path, resume, [source.path for source in inputs])
        return FileSink(self.path, resume)
