"""The unit of work that flows through the pipeline, and how members become chunks of them."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Generic, TypeAlias, TypeVar

from msdec.errors import LimitError, MsdecError

T = TypeVar("T")
R = TypeVar("R")

CPU_CHUNK, DEVICE_CHUNK = 1 << 20, 1 << 23  # samples; a GPU needs larger batches to be busy
_MOST_ITEMS = 256  # in a chunk


class Status(StrEnum):
    CONVERTED = "ok"
    COPIED = "copied"
    SKIPPED = "skipped"
    FAILED = "failed"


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


def chunked(items: Iterable[Item[T]], weight: int) -> Iterator[Chunk[T]]:
    """Runs of items of about `weight` in all."""
    chunk: Chunk[T] = []
    total = 0
    for item in items:
        chunk.append(item)
        total += item.weight
        if total >= weight or len(chunk) == _MOST_ITEMS:
            yield chunk
            chunk, total = [], 0
    if chunk:
        yield chunk
