"""The unit of work that flows through the pipeline, and how members become chunks of them."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import PurePosixPath
from typing import Any, Protocol

from msdec.errors import LimitError, MsdecError
from msdec.files.members import Member, safe_name

_MOST_ITEMS = 256  # in a chunk


class Status(StrEnum):
    CONVERTED = "ok"
    COPIED = "copied"
    SKIPPED = "skipped"
    FAILED = "failed"


@dataclass
class Item:
    """One member on its way through. Each stage replaces `content` with its own result.

    Attributes:
        name: In the output; None if there is no safe one.
        is_input: Whether it is to be converted, and not just copied.
        weight: Its pixels or its bytes, whichever is more, for bounding the work in flight.
        facts: What the report says of it.
    """

    origin: str
    name: str | None = None
    is_input: bool = True
    status: Status = Status.CONVERTED
    content: Any = None
    weight: int = 0
    error: MsdecError | None = None
    notes: list[str] = field(default_factory=list)
    facts: dict[str, int] = field(default_factory=dict)

    def fail(self, error: MsdecError) -> None:
        self.status, self.content, self.error = Status.FAILED, None, type(error)(str(error))  # without its frames

    @contextmanager
    def isolated(self) -> Iterator[None]:
        """Make a fault in the block this item's alone."""
        try:
            yield
        except MsdecError as error:
            self.fail(error)
        except MemoryError:
            self.fail(LimitError("there is not enough memory for it"))


Work = Callable[[list[Item]], list[Item]]  # takes a chunk through one or more stages


def pending(items: Iterable[Item]) -> list[Item]:
    """Those that are still being converted."""
    return [item for item in items if item.status is Status.CONVERTED]


class Conversion(Protocol):
    """Encoding or decoding, as the pipeline sees it."""

    @property
    def input_suffixes(self) -> frozenset[str]: ...

    @property
    def output_suffix(self) -> str | None:
        """None keeps the member's name."""

    def recognises(self, data: bytes) -> bool: ...

    def pixels(self, data: bytes) -> int:
        """About how large the picture is, without decoding it. It may raise for a bad header."""


def plan(member: Member, conversion: Conversion, is_done: Callable[[str], bool] | None = None) -> Item:
    """Decide what becomes of a member, and read it unless it is finished already."""
    item = Item(member.origin)
    with item.isolated():
        path = PurePosixPath(member.name if member.named else safe_name(member.name))
        if not member.named and path.suffix.lower() not in conversion.input_suffixes:
            item.content = member.read()
            item.is_input = conversion.recognises(item.content)
        suffix = conversion.output_suffix if item.is_input else None
        item.name = str(path).removesuffix(path.suffix) + suffix if suffix else str(path)
        if is_done and is_done(item.name):
            item.status, item.content = Status.SKIPPED, None
            return item
        item.content = member.read() if item.content is None else item.content
        item.status = Status.CONVERTED if item.is_input else Status.COPIED
        item.weight = max(len(item.content), conversion.pixels(item.content) if item.is_input else 0)
    return item


def chunked(items: Iterable[Item], weight: int) -> Iterator[list[Item]]:
    """Runs of items of about `weight` in all."""
    chunk: list[Item] = []
    total = 0
    for item in items:
        chunk.append(item)
        total += item.weight
        if total >= weight or len(chunk) == _MOST_ITEMS:
            yield chunk
            chunk, total = [], 0
    if chunk:
        yield chunk
