"""One file in which a sequence's frames follow each other: Y4M, or `.msh` streams."""

import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import IO

from msdec.files.atomic import atomic_file
from msdec.files.inputs import STANDARD
from msdec.files.sinks import Ending, is_listed
from msdec.images import y4m


class _AbandonedError(Exception):
    """Makes `atomic_file` leave the target as it was."""


class JoinedSink:
    """A run that resumes writes all of it again.

    Args:
        is_live: The input cannot be read again, so an interrupted run keeps the frames that it has.
    """

    def __init__(self, path: Path, is_live: bool) -> None:
        self._path = path
        self._is_live = is_live
        self._stack = ExitStack()
        self._file: IO[bytes] | None = None
        self._y4m_header = b""

    def finished(self) -> Callable[[str], bool]:
        return partial(is_listed, ())

    def write(self, name: str, data: bytes, modified: float | None = None) -> None:
        if data.startswith(y4m.SIGNATURE):
            data = y4m.frame_within(self._y4m_header, data) if self._y4m_header else data
            self._y4m_header = self._y4m_header or data.partition(b"\n")[0]
        if self._file is None:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._file = (
                sys.stdout.buffer if self._path == STANDARD else self._stack.enter_context(atomic_file(self._path))
            )
        self._file.write(data)
        self._file.flush()

    def keep(self, name: str) -> None:
        pass

    def ignores_case(self) -> bool:
        return False

    def close(self, ending: Ending) -> None:
        with suppress(_AbandonedError), self._stack:
            if not (ending is Ending.PUBLISH or self._is_live):
                raise _AbandonedError
