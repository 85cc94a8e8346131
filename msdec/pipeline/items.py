"""The unit of work that flows through the pipeline, and how members become chunks of them."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Generic, TypeAlias, TypeVar

from msdec.errors import LimitError, MsdecError

T = TypeVar("T")
R = TypeVar("R")

_CPU_CHUNK = 1 << 20  # samples
_MOST_ITEMS = 256  # in a chunk for the CPU


class Status(StrEnum):
    CONVERTED = "ok"
    COPIED = "copied"
    SKIPPED = "skipped"
    FAILED = "failed"
    BOUNDARY = "boundary"  # no member: the next shard begins here


@dataclass
class Item(Generic[T]):
    """One member on its way through. A stage takes `Item[T]` to `Item[R]`.

    Attributes:
        name: In the output; None if there is no safe one.
        is_input: Whether it was taken up for converting, and not just for copying.
        content: What the last stage made of it, while its status is CONVERTED.
        verbatim: Its own bytes, if its status is COPIED.
        weight: Its pixels or its bytes, whichever is more, for bounding the work in flight.
        modified: When it was last changed, in seconds since 1970, if that is known.
        notes: Warnings about this member.
        hints: Advice that a run gives once, however many members call for it.
        facts: What the report says of it.
        progress: The share of the run that is done with it, if that is known.
        repackable: Its samples, if a GPU would have decoded them had they been `ans`.
    """

    origin: str
    name: str | None = None
    is_input: bool = True
    status: Status = Status.CONVERTED
    content: T | None = None
    verbatim: bytes | None = None
    weight: int = 0
    modified: float | None = None
    error: MsdecError | None = None
    notes: list[str] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)
    facts: dict[str, int] = field(default_factory=dict)
    progress: float | None = None
    repackable: int = 0

    def then(self, stage: Callable[[T], R | None]) -> "Item[R]":
        """The item after a stage, which takes its content over. A fault in the stage is this item's alone."""
        result = None
        if self.content is not None:
            with self.isolated():
                result = stage(self.content)
        self.content = None
        after: Item[Any] = Item(**vars(self))
        after.content = result
        return after

    def result(self) -> T:
        """The content of an item that was to be converted. Raises its error if it has failed."""
        if self.error:
            raise self.error
        assert self.content is not None
        return self.content

    def keep_as(self, data: bytes) -> None:
        """Copy these bytes through, in place of converting them."""
        self.status = Status.COPIED
        self.content = None
        self.verbatim = data

    def fail(self, error: MsdecError) -> None:
        self.status = Status.FAILED
        self.content = self.verbatim = None
        self.error = type(error)(str(error))  # without the frames of its traceback

    @contextmanager
    def isolated(self) -> Iterator[None]:
        """Make a fault in the block this item's alone."""
        try:
            yield
        except MsdecError as error:
            self.fail(error)
        except MemoryError:
            self.fail(LimitError("there is not enough memory for it"))


Chunk: TypeAlias = list[Item[T]]
Work: TypeAlias = Callable[[Chunk[T]], Chunk[R]]  # takes a chunk through one or more stages
ShareOf: TypeAlias = Callable[[Item[bytes]], float]  # how much of a chunk an item fills


def share_on_cpu(item: Item[bytes]) -> float:
    return max(item.weight / _CPU_CHUNK, 1 / _MOST_ITEMS)


def chunked(items: Iterable[Item[bytes]], share_of: ShareOf) -> Iterator[Chunk[bytes]]:
    chunk: Chunk[bytes] = []
    total = 0.0
    for item in items:
        chunk.append(item)
        total += share_of(item)
        if total >= 1:
            yield chunk
            chunk, total = [], 0
    if chunk:
        yield chunk
