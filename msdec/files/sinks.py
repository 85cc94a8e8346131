"""Writing outputs: one file, or a folder; `archive_sink.py` has the archives. None ever shows a half-written file."""

import errno
import os
import sys
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from contextlib import suppress
from enum import Enum, auto
from pathlib import Path

from msdec.errors import ArchiveError, SettingsError
from msdec.files.atomic import PARTIAL_SUFFIX, atomic_file, write_atomically
from msdec.files.inputs import STANDARD
from msdec.files.marks import MARK_SUFFIX, facts_of, is_finished
from msdec.files.places import lineage, place_of

_ERRORS_OF_ONE_NAME = (errno.ENAMETOOLONG, errno.EISDIR, errno.ENOTDIR, errno.EEXIST, errno.EINVAL, errno.EILSEQ)


def refuse_to_overwrite(output: Path, inputs: Sequence[Path | None]) -> None:
    if output != STANDARD and output.exists() and any(it and it.exists() and it.samefile(output) for it in inputs):
        raise SettingsError(f"{output} is also an input, and inputs are never overwritten; choose another output")


class Ending(Enum):
    """What becomes of an archive that has been written."""

    PUBLISH = auto()
    KEEP = auto()  # unfinished, for `--resume`
    DISCARD = auto()


class Sink(ABC):
    """Where results go. Only `write` differs in every kind."""

    @abstractmethod
    def write(self, name: str, data: bytes, modified: float | None = None) -> None:
        """Raises `ArchiveError` for a fault of this one name, and `OSError` for one that ends the run."""

    def is_finished(self, name: str) -> bool:
        """Say whether the run that is being resumed has written this name. Any thread may ask."""
        return False

    def keep(self, name: str) -> None:  # noqa: B027
        """Take note of a finished name, at its place in the order of the inputs."""

    def ignores_case(self) -> bool:
        return False

    def close(self, ending: Ending) -> None:  # noqa: B027
        """Finish the output, if it is more than the files that were written."""


class Protected:
    """Keeps results from overwriting inputs. The output folder may lie within an input folder."""

    def __init__(self, folder: str, inputs: Iterable[str]) -> None:
        self._places = set(inputs) - set(lineage(folder))

    def check_file(self, place: str, label: object) -> None:
        if place in self._places:
            raise ArchiveError(f"its output {label} is an input, and inputs are never overwritten")

    def check_folder(self, place: str, label: object) -> None:
        if not self._places.isdisjoint(lineage(place)):
            raise ArchiveError(f"its output would land in {label}, among the inputs")


def _set_time(path: Path, modified: float | None) -> None:
    if modified is not None and path.is_file():
        with suppress(OverflowError, ValueError):  # an archive can claim any time
            os.utime(path, (modified, modified))


class FileSink(Sink):
    """The one result, under the name that the user chose, or on standard output."""

    def __init__(self, path: Path, resume: bool) -> None:
        self._path = path
        self._is_finished = resume and path != STANDARD and path.is_file()

    def is_finished(self, name: str) -> bool:
        return self._is_finished

    def write(self, name: str, data: bytes, modified: float | None = None) -> None:
        if self._path == STANDARD:
            sys.stdout.buffer.write(data)
            sys.stdout.buffer.flush()
        else:
            follow = self._path.is_symlink() and self._path.is_file()  # such as /dev/stdout, redirected
            write_atomically(self._path.resolve() if follow else self._path, data)
            _set_time(self._path, modified)


class FolderSink(Sink):
    """Each result as a file below `root`. `inputs` are the places that it must keep clear of."""

    def __init__(self, root: Path, resume: bool, inputs: Iterable[str]) -> None:
        if root.exists() and not root.is_dir():
            raise SettingsError(f"{root} is a file, but these inputs need a folder, a .tar or a .zip as their output")
        self._root = root
        self._resumes = resume
        self._marks = [facts_of(str(mark)) for mark in root.glob(f".*{MARK_SUFFIX}")] if resume else []
        self._inputs = Protected(place_of(root), inputs)
        self._places: dict[Path, Path] = {}

    def is_finished(self, name: str) -> bool:
        return self._resumes and is_finished(facts_of(str(self._root / name)), self._marks)

    def write(self, name: str, data: bytes, modified: float | None = None) -> None:
        target = self._root / name
        try:
            if target.parent not in self._places:
                self._places = {target.parent: self._prepare(target.parent)}
            self._inputs.check_file(str(self._places[target.parent] / target.name), target)
            with atomic_file(target) as file:
                file.write(data)
            _set_time(target, modified)
        except OSError as error:
            if error.errno in _ERRORS_OF_ONE_NAME:
                raise ArchiveError(f"cannot write {target}: {error.strerror}") from None
            raise

    def ignores_case(self) -> bool:
        self._root.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(prefix=".case", suffix=PARTIAL_SUFFIX, dir=self._root) as probe:
            return (self._root / Path(probe.name).name.upper()).exists()

    def _prepare(self, folder: Path) -> Path:
        real = folder.resolve()
        if not real.is_relative_to(self._root.resolve()):
            raise ArchiveError(f"{folder} is a link that leads out of the output")
        self._inputs.check_folder(str(real), folder)
        folder.mkdir(parents=True, exist_ok=True)
        return real

    def close(self, ending: Ending) -> None:
        if ending is Ending.PUBLISH:
            self._root.mkdir(parents=True, exist_ok=True)
