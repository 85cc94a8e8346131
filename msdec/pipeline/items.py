"""The unit of work that flows through the pipeline."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum
from typing import Generic, Self, TypeAlias, TypeVar, cast

from msdec.errors import MsdecError, NoMemoryError, is_out_of_memory

T = TypeVar("T")
R = TypeVar("R")

_ROOM = 1 << 26  # samples that may be in flight for each worker, which binds only for large pictures


class Status(StrEnum):
    CONVERTED = "ok"
    COPIED = "copied"
    SKIPPED = "skipped"
    FAILED = "failed"


@dataclass
class Item(Generic[T]):
    """One member on its way through. A stage takes `Item[T]` to `Item[R]`.

    Attributes:
        name: Its name in the output; None if it has no safe name.
        is_input: Whether it is to be converted, and not just copied.
        content: What the last stage made of it, while its status is CONVERTED.
        verbatim: Its own bytes, if its status is COPIED.
        weight: Its pixels or its bytes, whichever is more, for bounding the work in flight.
        modified: When it was last changed, in seconds since 1970, if that is known.
        notes: Warnings about this member.
        hints: Advice that a run gives once, with the name of the first member that calls for it.
        facts: What the report says of it.
        route: The number of its route, among those of the run.
        shard: That route's name or number, if it has one.
        progress: The fraction of the run that is done after it, or 0 if that is not known.
        device: The one that decoded it, with its kernels, if that was on a cluster.
        sidecars: See `Member`.
        repackable: Samples that repacking would move to the GPU.
        sequence: With `--sequence`, the key of its sequence. `frame` is its number in that.
        taken: A frame's time, from its EXIF.
        is_live: The next item may be long in coming, so this one must not wait for it.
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
    route: int = 0
    shard: str | None = None
    progress: float = 0
    device: str | None = None
    sidecars: "Sequence[Item[bytes]]" = ()
    repackable: int = 0
    sequence: tuple[int, str] | None = None
    frame: int | None = None
    taken: datetime | None = None
    is_live: bool = False

    @staticmethod
    def failure(origin: str, error: MsdecError) -> "Item[bytes]":
        return Item(origin, status=Status.FAILED, error=error.detached())

    def then(self, stage: Callable[[T], R | None]) -> "Item[R]":
        """Replace the content by what a stage makes of it, and return the item. A fault there is this item's alone."""
        item, content = cast("Item[R]", self), self.content
        if content is not None:
            item.content = None
            with item.isolated():
                item.content = stage(content)
        return item

    def result(self) -> T:
        """Return the content of an item that was to be converted, or raise its error."""
        if self.error:
            raise self.error.detached()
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
        self.sidecars = ()
        self.error = error.detached()

    def isolated(self) -> Self:
        """Make a fault in the block this item's alone. A generator-based context would take three times as long."""
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> bool:
        if error is not None and is_out_of_memory(error):
            error = NoMemoryError("there is not enough memory for it")
        if isinstance(error, MsdecError):
            self.fail(error)
            return True
        return False


Chunk: TypeAlias = list[Item[T]]


def with_sidecars(items: Iterable[Item[bytes]]) -> Iterator[Item[bytes]]:
    for item in items:
        yield item
        yield from item.sidecars


def share_of_room(chunk: Chunk[bytes]) -> float:
    return room_for(sum(item.weight for item in chunk))


def room_for(weight: int) -> float:
    return weight / _ROOM
