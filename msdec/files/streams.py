"""Adapters for files that are read once, from start to end."""

import io
import os
from pathlib import Path
from typing import Any, TypeVar

from msdec.files.network import Changed

T = TypeVar("T")


class Unchanging(io.FileIO):
    """A file on this machine, which gives no more bytes once another program has written to it.

    Attributes:
        fault: Is set then, since a parser may take the error for one of its own.
    """

    fault: OSError | None = None

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.size, self._modified = self._version()

    def _version(self) -> tuple[int, int]:
        status = os.fstat(self.fileno())
        return status.st_size, status.st_mtime_ns

    def _checked(self, result: T) -> T:
        if self.fault or self._version() != (self.size, self._modified):
            self.fault = Changed()
            raise self.fault
        return result

    def read(self, size: int | None = -1) -> bytes:
        return self._checked(super().read(size))

    def readall(self) -> bytes:
        return self._checked(super().readall())

    def readinto(self, buffer: Any) -> int | None:
        return self._checked(super().readinto(buffer))


class Rewound(io.RawIOBase):
    """A pipe, with the bytes that were already taken from it put back."""

    def __init__(self, start: bytes, rest: Any) -> None:
        self._start = io.BytesIO(start)
        self._rest = rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._start.readinto(buffer) or self._rest.readinto1(buffer)
