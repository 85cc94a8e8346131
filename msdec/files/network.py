"""Reading over an unreliable network: retries with backoff, and resuming from the same byte."""

import io
from collections.abc import Callable
from typing import IO, NamedTuple, TypeVar

from isal.isal_zlib import crc32

from msdec.errors import describe

T = TypeVar("T")

ATTEMPTS = 7  # in a row without progress
FIRST_PAUSE = 0.25  # seconds; each is twice the one before, so all come to about a quarter of a minute
_LONGEST_PAUSE = 60  # that a server may ask for


class Unreachable(OSError):
    """An object cannot be opened, read or written, for a reason that says nothing about its bytes."""

    def __init__(self, reason: str, is_passing: bool = False, pause: float = 0) -> None:
        super().__init__(0, reason)
        self.is_passing = is_passing
        self.pause = pause


class Missing(Unreachable):
    pass


class Forbidden(Unreachable):
    pass


class Changed(Unreachable):
    def __init__(self, reason: str = "it changed while it was being read") -> None:
        super().__init__(reason)


def patiently(attempt: Callable[[], T]) -> T:
    """Call `attempt`, and retry it with backoff after a transient error, up to `ATTEMPTS` times."""
    import tenacity

    growing = tenacity.wait_exponential(FIRST_PAUSE) + tenacity.wait_random(0, FIRST_PAUSE)

    def pause(state: tenacity.RetryCallState) -> float:
        asked = getattr(state.outcome and state.outcome.exception(), "pause", 0)
        return max(growing(state), min(asked, _LONGEST_PAUSE))

    is_passing = tenacity.retry_if_exception(lambda error: isinstance(error, Unreachable) and error.is_passing)
    try:
        return tenacity.Retrying(retry=is_passing, stop=tenacity.stop_after_attempt(ATTEMPTS), wait=pause)(attempt)
    except tenacity.RetryError as error:
        last = error.last_attempt.exception()
        assert last is not None
        raise Unreachable(f"{describe(last)}, after {ATTEMPTS} attempts") from last


class Connection(NamedTuple):
    """An object, open for reading.

    Attributes:
        start: The byte that `file` gives first: the one that was asked for, or else 0.
        size: Of the whole object, if that is known.
        version: Its ETag or the like, if it has one.
    """

    file: IO[bytes]
    start: int
    size: int | None
    version: object


class ResumingFile(io.RawIOBase):
    """Reads a remote object, reconnecting as needed. `connect` opens it at an offset, or raises `Unreachable`.

    Attributes:
        fault: Why it has failed permanently. Every later read raises that.
    """

    def __init__(self, connect: Callable[[int], Connection]) -> None:
        self._connect = connect
        self._connection: Connection | None = None
        self._checksum = 0
        self.position = 0
        self.fault: Unreachable | None = None
        self._connection = first = patiently(lambda: connect(0))
        self.size, self._version = first.size, first.version

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "bytearray | memoryview") -> int:  # type: ignore[override]
        if self.fault:
            raise self.fault
        try:
            data = patiently(lambda: self._read(len(buffer)))
        except Unreachable as error:
            kind = Changed if isinstance(error, Changed) else Unreachable
            self.fault = kind(f"the transfer failed at byte {self.position:,}: {describe(error)}")
            raise self.fault from error
        buffer[: len(data)] = data
        self.position, self._checksum = self.position + len(data), crc32(data, self._checksum)
        return len(data)

    def close(self) -> None:
        self._disconnect()
        super().close()

    def _read(self, most: int) -> bytes:
        if self.position == self.size:
            return b""
        try:
            self._connection = self._connection or self._reconnected()
            data = b"" if self.position == self.size else self._connection.file.read(most)
        except Unreachable:
            self._disconnect()
            raise
        except Exception as error:  # of the standard library's HTTP
            self._disconnect()
            raise Unreachable(describe(error), is_passing=True) from error
        if not data and self.size not in (None, self.position):
            self._disconnect()
            raise Unreachable("the connection was dropped", is_passing=True)
        return data

    def _reconnected(self) -> Connection:
        """Without a version, only its first bytes can show that the object is unchanged, so they are read again."""
        connection = self._connect(self.position if self._version else 0)
        try:
            sizes = {connection.size, self.size} - {None}  # an answer that comes in chunks has none
            is_same = len(sizes) < 2 and connection.version == self._version
            if not is_same or (connection.start != self.position and not self._begins_the_same(connection.file)):
                raise Changed
        except BaseException:
            connection.file.close()
            raise
        self.size = min(filter(None, sizes), default=self.size)
        return connection

    def _begins_the_same(self, file: IO[bytes]) -> bool:
        checksum, left = 0, self.position
        while left:
            if not (data := file.read(min(left, 1 << 20))):
                raise Unreachable("the connection was dropped", is_passing=True)
            checksum, left = crc32(data, checksum), left - len(data)
        return checksum == self._checksum

    def _disconnect(self) -> None:
        if self._connection:
            self._connection.file.close()
        self._connection = None
