"""The start of the pipeline: deciding whether a member is converted, copied or skipped."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import groupby
from typing import Protocol, TypeAlias

from msdec.files.members import Member
from msdec.files.names import safe_name, split_suffix
from msdec.format.header import MAGIC, claimed_header, sample_count
from msdec.format.incoming import Found, Incoming, split_streams
from msdec.format.limits import pixel_limit
from msdec.pipeline.executors.threads import TRANSFERS
from msdec.pipeline.executors.window import in_order
from msdec.pipeline.items import Item, Status, room_for

IsDone: TypeAlias = Callable[[str], bool]


class Conversion(Protocol):
    """Encoding, decoding or repacking, as the pipeline sees it."""

    @property
    def output_suffix(self) -> str | None:
        """None keeps the member's name."""

    def takes_suffix(self, suffix: str, is_included: bool) -> bool:
        """Say whether a member is an input by its lower-case suffix. `is_included` says that a glob asked for it."""

    def recognises(self, data: bytes) -> bool: ...

    def split(self, incoming: Incoming, suffix: str) -> Iterator[Found]:
        """Yield the frames of a file that may hold many. `suffix` is that of its name, in lower case."""

    def pixels(self, data: bytes) -> int:
        """Estimate the picture's size without decoding it; 0 if that is unreadable or over the limit."""


@dataclass(frozen=True)
class Streams:
    """The `Conversion` that picks out `.msh` streams."""

    max_pixels: int | None = None
    output_suffix: str | None = None

    def takes_suffix(self, suffix: str, is_included: bool) -> bool:
        return suffix == ".msh"

    def recognises(self, data: bytes) -> bool:
        return data.startswith(MAGIC)

    def split(self, incoming: Incoming, suffix: str) -> Iterator[Found]:
        return split_streams(incoming, pixel_limit(self.max_pixels))

    def pixels(self, data: bytes) -> int:
        header = claimed_header(data)
        return sample_count(header) if header and header.width * header.height <= pixel_limit(self.max_pixels) else 0


@dataclass(frozen=True)
class Selection:
    """The globs of `--include` and `--exclude`. Each is tried on a member's path, and on every tail of that."""

    include: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()

    def allows(self, name: str) -> bool:
        is_included = not self.include or _matches(name, self.include)
        return is_included and not (self.exclude and _matches(name, self.exclude))


EVERYTHING = Selection()
_NOTHING = Selection(exclude=("*",))


def _matches(name: str, globs: tuple[str, ...]) -> bool:
    return any(fnmatchcase(name, glob) or fnmatchcase(name, f"*/{glob}") for glob in globs)


def plan(
    member: Member, conversion: Conversion, is_done: IsDone | None = None, selection: Selection = EVERYTHING
) -> Item[bytes]:
    """Decide what becomes of a member, and read it unless it is finished already."""
    item: Item[bytes] = Item(member.origin, modified=member.modified)
    if member.sidecars:
        item.sidecars = [plan(sidecar, conversion, is_done, _NOTHING) for sidecar in member.sidecars]
        item.weight = sum(sidecar.weight for sidecar in item.sidecars)
    with item.isolated():
        name = member.name if member.named else safe_name(member.name)
        stem, suffix = split_suffix(name)
        data = None
        if not selection.allows(name):
            item.is_input = False
        elif not member.named and not conversion.takes_suffix(suffix.lower(), bool(selection.include)):
            data = member.read()
            item.is_input = conversion.recognises(data)
        item.name = stem + conversion.output_suffix if item.is_input and conversion.output_suffix else name
        if is_done and is_done(item.name):
            item.status = Status.SKIPPED
            return item
        data = member.read() if data is None else data
        if item.is_input:
            item.content = data
            item.weight += max(len(data), conversion.pixels(data))
        else:
            item.keep_as(data)
            item.weight = len(data)
    return item


def plan_all(
    members: Iterable[Member], conversion: Conversion, is_done: IsDone | None = None, selection: Selection = EVERYTHING
) -> Iterator[tuple[Member, Item[bytes]]]:
    """Yield each member with its plan, in order. Those that come over a network are fetched several at a time."""

    def planned(member: Member, _cores: int = 1) -> Item[bytes]:
        return plan(member, conversion, is_done, selection)

    for can_overlap, run in groupby(members, lambda member: member.overlaps):
        if can_overlap:
            yield from (
                (it, done.result()) for it, done in in_order(TRANSFERS, planned, run, lambda it: room_for(it.size))
            )
        else:
            yield from ((it, planned(it)) for it in run)
