"""Splitting the bytes of a pipe, a port or a file into frames, as they arrive."""

import io
import re
from collections.abc import Iterator
from typing import IO, NamedTuple

from msdec.errors import LimitError
from msdec.format.container import Parser, holds_record
from msdec.format.header import MAGIC
from msdec.format.limits import MAX_MEMBER

_MOST_AT_ONCE = 1 << 20
_STREAM_START = re.compile(re.escape(MAGIC))


class Found(NamedTuple):
    """A frame's bytes, which may be cut or damaged, and how many bytes of noise came before it.

    Noise after the last frame comes without `data`.

    Attributes:
        follows_a_loss: The noise was a frame that had lost its start.
    """

    data: bytes
    noise: int = 0
    follows_a_loss: bool = False


class Incoming:
    """A file's next bytes. It never waits for more than it is asked for, so the file may be a pipe.

    Attributes:
        held: What has been read, and not yet taken.
        skipped: The end of the latest noise.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._read = getattr(file, "read1", file.read)
        self._has_ended = False
        self.held = bytearray()
        self.skipped = bytearray()

    def more(self) -> bool:
        """Read whatever comes next. Return False at the end."""
        if len(self.held) > MAX_MEMBER:
            raise LimitError(f"a frame is over the limit of {MAX_MEMBER:,} bytes")
        part = b"" if self._has_ended else self._read(_MOST_AT_ONCE)
        self.held += part
        self._has_ended = not part
        return bool(part)

    def has(self, size: int) -> bool:
        """Wait until this many bytes are held. Return False if the file ends first."""
        while len(self.held) < size:
            if not self.more():
                return False
        return True

    def take(self, size: int) -> bytes:
        """Return this many bytes, or as many as are left."""
        self.has(size)
        taken = bytes(self.held[:size])
        del self.held[:size]
        return taken

    def take_rest(self) -> bytes:
        return self.take(MAX_MEMBER + 1 + _MOST_AT_ONCE)

    def starts(self, signature: re.Pattern[bytes], length: int) -> Iterator[int]:
        """Stop at each `signature`, which has that `length`, and yield the bytes skipped. The caller takes the frame.

        If noise ends the file, the last stop is there, with nothing held.
        """
        while (skipped := self._skip_to(signature, length)) or self.held:
            yield skipped

    def _skip_to(self, signature: re.Pattern[bytes], length: int) -> int:
        self.skipped.clear()
        count = 0
        while not (match := signature.search(self.held)):
            count += self._skip(max(len(self.held) - length + 1, 0))
            if not self.more():
                return count + self._skip(len(self.held))
        return count + self._skip(match.start())

    def _skip(self, size: int) -> int:
        self.skipped += self.take(size)
        del self.skipped[:-_MOST_AT_ONCE]
        return size


def split_streams(incoming: Incoming, max_pixels: int | None = None) -> Iterator[Found]:
    """Yield each `.msh` stream. After a damaged one, search for the next from the end of its intact part."""
    was_sound, has_begun = True, False
    for skipped in incoming.starts(_STREAM_START, len(MAGIC)):
        noise = skipped if was_sound else 0  # the rest of a damaged frame is not told of twice
        # A line that is joined in the middle of a frame has lost nothing.
        follows_a_loss, has_begun = has_begun and noise > 0 and holds_record(bytes(incoming.skipped)), True
        parser, end = Parser(max_pixels), 0
        while not (parser.finished or parser.damage) and incoming.has(end + 1):
            part = incoming.held[end : end + parser.wanted]
            parser.feed(part)
            end += len(part)
        was_sound = parser.finished
        if not was_sound and (found := incoming.held.find(MAGIC, max(parser.ends, default=1), end + len(MAGIC))) > 0:
            end = found
        elif parser.damage:  # the next signature may have begun among the last bytes
            end -= next((count for count in (3, 2, 1) if incoming.held.endswith(MAGIC[:count], 1, end)), 0)
        yield Found(incoming.take(end), noise, follows_a_loss)


def joined_streams(data: bytes, max_pixels: int | None = None) -> list[bytes]:
    """Return the streams of a file in which they follow each other, with nothing between. Any other file is one."""
    if data.find(MAGIC, 1) < 0:
        return [data]
    found = list(split_streams(Incoming(io.BytesIO(data)), max_pixels))
    return [it.data for it in found] if sum(len(it.data) for it in found) == len(data) else [data]
