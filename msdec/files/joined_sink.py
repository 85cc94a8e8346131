"""Writing a sequence's frames to one file: Y4M, or concatenated `.msh` streams."""

import os
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO

from msdec.files.atomic import append_whole, atomic_file, is_device, lock_on, naming
from msdec.files.inputs import STANDARD
from msdec.files.sinks import Ending, Sink
from msdec.images import y4m


class _AbandonedError(Exception):
    """Makes `atomic_file` leave the target as it was."""


class JoinedSink(Sink):
    """The file appears whole or not at all, and a run that resumes writes all of it again.

    Args:
        is_live: The file grows in place instead, after any frames that it has; see Note [Live inputs].
    """

    def __init__(self, path: Path, is_live: bool) -> None:
        self._path = path
        is_streamed = path == STANDARD or is_device(path)
        self._appends = is_live and not is_streamed
        self._stack = ExitStack()
        self._file: IO[bytes] | None = None
        self._y4m_header = b""
        if not is_streamed:
            self._stack.enter_context(lock_on(path))

    def write(self, name: str, data: bytes, modified: float | None = None) -> None:
        with naming(self._path):
            file = self._file or self._open()
            if self._y4m_header:
                data = y4m.frame_within(self._y4m_header, data)
            elif data.startswith(y4m.SIGNATURE):
                self._y4m_header = data.partition(b"\n")[0]
            if self._appends:
                append_whole(file, file.seek(0, os.SEEK_END), data)
            else:
                file.write(data)
                file.flush()

    def _open(self) -> IO[bytes]:
        if self._path == STANDARD:
            self._file = sys.stdout.buffer
        elif self._appends:
            self._file = self._stack.enter_context(self._path.open("a+b", buffering=0))
            self._take_up_video(self._file)
        else:
            self._file = self._stack.enter_context(atomic_file(self._path, durable=True))
        return self._file

    def _take_up_video(self, file: IO[bytes]) -> None:
        """Prepare to append to an existing Y4M file, and remove any partial frame at its end."""
        size = file.seek(0, os.SEEK_END)
        file.seek(0)
        header, marker = file.readline(y4m.LONGEST_LINE), y4m.MARKER + b"\n"
        if not header.startswith(y4m.SIGNATURE):
            return
        self._y4m_header = header.removesuffix(b"\n")
        frame_bytes = len(marker) + y4m.Video.parse(header, None).frame_bytes
        whole = file.seek(size - (size - len(header)) % frame_bytes)
        if marker.startswith(file.read(len(marker))):  # or the frames are not laid out as ours
            file.truncate(whole)

    def close(self, ending: Ending) -> None:
        with suppress(_AbandonedError), self._stack:
            if ending is not Ending.PUBLISH:
                raise _AbandonedError
