"""What a command's OUT means: a file, a folder or an archive, on this machine or at a URL."""

import os
import re
import sys
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, auto
from pathlib import Path
from typing import Self

from msdec.errors import SettingsError
from msdec.files import marks, remote
from msdec.files.archive_sink import ARCHIVE_SUFFIXES, ArchiveSink
from msdec.files.inputs import STANDARD, Input, input_at
from msdec.files.joined_sink import JoinedSink
from msdec.files.network import Forbidden
from msdec.files.places import inside, place_of
from msdec.files.remote_sinks import ObjectSink, RemoteArchiveSink, staging_folder
from msdec.files.sinks import FileSink, FolderSink, Sink, refuse_to_overwrite
from msdec.format.source import is_url
from msdec.images.writing import format_of

_FILE_SUFFIXES = (".msh", ".gz", ".bz2", ".xz", ".zst")
_VIDEO_SUFFIXES = (".mp4", ".m4v", ".mkv", ".mov", ".avi", ".webm", ".mpg", ".mpeg", ".ts", ".flv", ".wmv", ".ogv")
_TO_VIDEO = "-vf scale=in_color_matrix=bt601:out_color_matrix=bt709:out_range=tv -pix_fmt yuv420p -colorspace bt709"


class Shape(Enum):
    FILE = auto()
    FOLDER = auto()
    ARCHIVE = auto()
    JOINED = auto()  # a file in which frames follow each other


@dataclass(frozen=True)
class Output:
    """`location` is a path, or if `is_remote`, a URL.

    Attributes:
        mark: Where it is marked while it is to be replaced, if it can be resumed; see Note [Unfinished outputs].
        is_live: It records a live input; see Note [Live inputs].
    """

    location: str
    shape: Shape
    is_remote: bool
    mark: str | None = None
    is_live: bool = False

    @classmethod
    def named(cls, name: str, is_single: bool, joined: str | None = None) -> Self:
        """`is_single` says whether there will be exactly one result. Several share a file of the suffix `joined`."""
        name = re.sub(r"^(file|local)://", "", name)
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
        if not is_single and path.suffix.lower() in _VIDEO_SUFFIXES:
            raise SettingsError(
                f"msdec writes no {path.suffix} video, and a folder's name would end in /. Pipe the frames to ffmpeg: "
                f"msdec decode INPUT --sequence -o - | ffmpeg -i - {_TO_VIDEO} {name}"
            )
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
        """Return the same output for a process with another working folder."""
        if self.is_remote:
            return self
        return replace(self, location=str(self.path.absolute()), mark=self.mark and str(Path(self.mark).absolute()))

    def within(self, name: str) -> str:
        """Return the location of a file in this folder."""
        return inside(self.location, name)

    def resumable(self, inputs: Sequence[Input], is_lone: bool = False) -> Self:
        """Return the output with a location for its mark. A single file's is in the temporary folder."""
        if self.location == "-":
            return self
        if self.shape is Shape.FOLDER:  # which runs with other inputs may share
            subject = "\n".join(place_of(it.location) for it in inputs)
            return replace(self, mark=self.within(marks.mark_name(subject)))
        if is_lone and self.shape is Shape.FILE:
            with suppress(OSError, SettingsError):
                if marks.facts_of(self.location):
                    return replace(self, mark=str(staging_folder() / marks.mark_name(place_of(self.location))))
            return self
        name = self.path.name
        return replace(self, mark=self.location.removesuffix(name) + marks.mark_name(name))

    def may_exist(self) -> bool:
        """Say whether an earlier run may have left anything here. Without permission to check, assume so."""
        if not self.is_remote:
            return any(self.path.iterdir()) if self.path.is_dir() else self.path != STANDARD and self.path.is_file()
        with suppress(Forbidden):
            return remote.exists(self.location)
        return True

    def names_in(self, sink: Sink) -> Iterator[str]:
        """Yield the names that earlier runs have left in a folder, or in an archive that `sink` has reopened."""
        if isinstance(sink, ArchiveSink):
            yield from sink.names()
        elif self.shape is Shape.FOLDER:
            yield from (member.name for member in input_at(self.within("")).members())

    def is_marked(self) -> bool:
        return self.mark is not None and marks.is_set(self.mark)

    def is_finished(self) -> bool:
        """Say whether a file or an archive exists here, and is not marked as about to be replaced."""
        return self.shape is not Shape.FOLDER and bool(marks.facts_of(self.location)) and not self.is_marked()

    def set_out_to_replace(self) -> None:
        if self.mark and (self.may_exist() if self.shape is Shape.FOLDER else marks.facts_of(self.location)):
            marks.set_mark(self.mark)

    def has_been_replaced(self) -> None:
        if self.mark:
            marks.remove_mark(self.mark)

    def refuse_to_overwrite(self, inputs: Collection[str]) -> None:
        """Raise if it is at one of these places. A file on this machine may have other names too."""
        if not self.is_remote:
            refuse_to_overwrite(self.path, [Path(it) for it in inputs])
        elif place_of(self.location) in inputs:
            raise SettingsError(
                f"{self.label} is also an input, and inputs are never overwritten; choose another output"
            )

    def open(self, resume: bool = False, inputs: Collection[str] = ()) -> Sink:
        """Start writing, clear of the places in `inputs`."""
        if self.shape is Shape.JOINED:
            return JoinedSink(self.path, self.is_live)
        resume = resume or self.is_live  # a killed run may have left a journal
        trusts = resume and (self.shape is Shape.FOLDER or not self.is_marked())  # what it finds there
        if self.shape is Shape.ARCHIVE and self.is_remote:
            return RemoteArchiveSink(self.location, resume, trusts, self.is_live)
        if self.shape is Shape.ARCHIVE:
            return ArchiveSink(self.path, resume, trusts, self.is_live)
        if self.is_remote:
            url = self.within("") if self.shape is Shape.FOLDER else self.location
            return ObjectSink(url, trusts, inputs, self.mark or self.within(marks.mark_name("")))
        return FolderSink(self.path, trusts, inputs) if self.shape is Shape.FOLDER else FileSink(self.path, trusts)
