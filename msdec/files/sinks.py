"""Writing outputs: one file, or a folder; `archive_sink.py` has the archives. None ever shows a half-written file."""

import errno
import os
import sys
import tempfile
from collections.abc import Callable, Container, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Protocol

from msdec.errors import ArchiveError, SettingsError
from msdec.files.atomic import PARTIAL_SUFFIX, atomic_file, write_atomically
from msdec.files.folders import walk
from msdec.files.inputs import STANDARD
from msdec.files.names import name_key

_ERRORS_OF_ONE_NAME = (errno.ENAMETOOLONG, errno.EISDIR, errno.ENOTDIR, errno.EEXIST, errno.EINVAL, errno.EILSEQ)


def refuse_to_overwrite(output: Path, inputs: Sequence[Path | None]) -> None:
    if output != STANDARD and output.exists() and any(it and it.exists() and it.samefile(output) for it in inputs):
        raise SettingsError(f"{output} is also an input, and inputs are never overwritten; choose another output")


class Sink(Protocol):
    """Where results go."""

    def finished(self, *, portable: bool = False) -> Callable[[str], bool]:
        """Tells whether a name was finished by the run that is being resumed. If `portable`, on any machine."""

    def write(self, name: str, data: bytes, modified: float | None = None) -> None:
        """Raises `ArchiveError` for a fault of this one name, and `OSError` for one that ends the run."""

    def keep(self, name: str) -> None:
        """A finished name comes here in the order of the inputs."""

    def ignores_case(self) -> bool: ...

    def close(self, *, publish: bool) -> None:
        """End the run. Without `publish`, an archive stays unfinished, for `--resume`."""


def is_listed(keys: Container[int], name: str) -> bool:
    return bool(keys) and name_key(name) in keys


def _exists(root: Path, name: str) -> bool:
    return os.path.isfile(root / name)  # noqa: PTH113  # unlike Path's, never raises


def _set_time(path: Path, modified: float | None) -> None:
    if modified is not None and path.is_file():
        with suppress(OverflowError, ValueError):  # an archive can claim any time
            os.utime(path, (modified, modified))


class FileSink:
    """The one result, under the name that the user chose, or on standard output."""

    def __init__(self, path: Path, resume: bool) -> None:
        self._path = path
        self._is_finished = resume and path != STANDARD and path.is_file()

    def finished(self, *, portable: bool = False) -> Callable[[str], bool]:
        return bool if self._is_finished else partial(is_listed, ())

    def write(self, name: str, data: bytes, modified: float | None = None) -> None:
        if self._path == STANDARD:
            sys.stdout.buffer.write(data)
            sys.stdout.buffer.flush()
        else:
            follow = self._path.is_symlink() and self._path.is_file()  # such as /dev/stdout, redirected
            write_atomically(self._path.resolve() if follow else self._path, data)
            _set_time(self._path, modified)

    def keep(self, name: str) -> None:
        pass

    def ignores_case(self) -> bool:
        return False

    def close(self, *, publish: bool) -> None:
        pass


class FolderSink:
    def __init__(self, root: Path, resume: bool, inputs: Sequence[Path]) -> None:
        if root.exists() and not root.is_dir():
            raise SettingsError(f"{root} is a file, but these inputs need a folder, a .tar or a .zip as their output")
        self._root = root
        self._resumes = resume
        # A folder that holds the output is read around it, so writing there cannot touch its inputs.
        real_root = root.resolve()
        self._inputs = {str(real) for path in inputs if not real_root.is_relative_to(real := path.resolve())}
        self._places: dict[Path, Path] = {}

    def finished(self, *, portable: bool = False) -> Callable[[str], bool]:
        if not self._resumes:
            return partial(is_listed, ())
        if portable:
            return partial(is_listed, {name_key(name) for name, path in walk(self._root) if path.is_file()})
        return partial(_exists, self._root)

    def write(self, name: str, data: bytes, modified: float | None = None) -> None:
        target = self._root / name
        try:
            if target.parent not in self._places:
                self._places = {target.parent: self._prepare(target.parent)}
            if str(self._places[target.parent] / target.name) in self._inputs:
                raise ArchiveError(f"its output {target} is an input, and inputs are never overwritten")
            with atomic_file(target) as file:
                file.write(data)
            _set_time(target, modified)
        except OSError as error:
            if error.errno in _ERRORS_OF_ONE_NAME:
                raise ArchiveError(f"cannot write {target}: {error.strerror}") from None
            raise

    def keep(self, name: str) -> None:
        pass

    def ignores_case(self) -> bool:
        self._root.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(prefix=".case", suffix=PARTIAL_SUFFIX, dir=self._root) as probe:
            return (self._root / Path(probe.name).name.upper()).exists()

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
