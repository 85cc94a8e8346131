"""Adapters for files that are read once, from start to end."""

import io
from typing import IO, Any

from msdec.errors import describe


class Rewound(io.RawIOBase):
    """A pipe, with the bytes that were already taken from it put back."""

    def __init__(self, start: bytes, rest: Any) -> None:
        self._start = io.BytesIO(start)
        self._rest = rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._start.readinto(buffer) or self._rest.readinto1(buffer)


class OsErrors(io.RawIOBase):
    """A library's file, whose own kinds of error become `OSError`."""

    def __init__(self, file: Any) -> None:
        self._file = file

    @classmethod
    def buffered(cls, file: Any) -> IO[bytes]:
        return io.BufferedReader(cls(file), 1 << 18)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            data = self._file.read(len(buffer))
        except OSError:
            raise
        except Exception as error:
            raise OSError(describe(error)) from error
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._file.close()
        super().close()


class Counted:
    """A file that knows how many bytes have been read from it."""

    def __init__(self, file: Any) -> None:
        self._file = file
        self.count = 0

    def read(self, size: int = -1) -> bytes:
        data = self._file.read(size)
        self.count += len(data)
        return data
