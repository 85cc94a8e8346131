"""The start of the pipeline for `--sequence`: putting frames in order, cutting them out of files, numbering them."""

import io
import re
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial
from itertools import chain, groupby, islice
from pathlib import PurePosixPath
from typing import IO

from msdec.errors import DamagedError, MsdecError, NotAStreamError, UnreachableError, describe
from msdec.files.inputs import STANDARD, Input
from msdec.files.members import Member
from msdec.files.names import safe_name
from msdec.files.order import in_natural_order, natural_key
from msdec.format.incoming import Incoming
from msdec.pipeline.items import Item, Status
from msdec.pipeline.planning import EVERYTHING, Conversion, Selection, plan, plan_all

_HARMLESS_NOISE = 32  # bytes; too few to have been a frame
_NUMBER = re.compile(r"-(\d{9,})(\.[^./]*)?$")
_DECIMAL = re.compile(r"(.*?)([0-9]+\.[0-9]+)[^0-9]*")


def next_frame_number(names: Iterable[str]) -> int:
    """Return the number that follows those of all the frames among these names."""
    return max((int(found[1]) + 1 for found in map(_NUMBER.search, names) if found), default=0)


def doubts_about_order(before: Item[bytes], item: Item[bytes]) -> list[str]:
    """Return advice if a frame seems to be older than the one before it."""
    if item.sequence is None or item.sequence != before.sequence:
        return []
    if before.taken and item.taken and item.taken < before.taken:
        return ["its EXIF time is before the last frame's, but frames go in the order of their names; rename them"]
    first, second = (_DECIMAL.fullmatch(it.name or "") for it in (before, item))
    if first and second and first[1] == second[1] and Decimal(second[2]) < Decimal(first[2]):
        return ["in the order of frames, 0.5 comes before 0.25; if the names are times, pad their fractions with zeros"]
    return []


@dataclass
class Frames:
    """Makes an item of each frame among some inputs.

    Attributes:
        is_sequence: Sort them, and give each its `sequence` and its `frame`. Otherwise they keep the inputs' order.
        first_live: The number in the name of a live input's first frame.
    """

    conversion: Conversion
    selection: Selection = EVERYTHING
    skip: Container[str] = ()
    is_sequence: bool = True
    first_live: int = 0

    def of(self, inputs: Sequence[Input]) -> Iterator[Item[bytes]]:
        """Yield the items. Files that are named one after another make one sequence, as if they were a folder."""
        counts: Counter[tuple[int, str]] = Counter()
        for number, items in enumerate(self._groups(inputs)):
            for item in items:
                if item.is_input and self.is_sequence:
                    item.sequence = number, (item.name or "").rpartition("/")[0]
                    item.frame = counts[item.sequence]
                    counts[item.sequence] += 1
                yield item

    def _groups(self, inputs: Sequence[Input]) -> Iterator[Iterable[Item[bytes]]]:
        for are_files, grouped in groupby(inputs, lambda source: not source.is_pipe and source.is_single):
            sources = list(grouped)
            if are_files and len(inputs) > 1:
                if self.is_sequence:
                    sources.sort(key=lambda source: natural_key(source.label))
                yield self._in_members(member for source in sources for member in source.members())
            else:
                yield from map(self._in_input, sources)

    def _in_input(self, source: Input) -> Iterator[Item[bytes]]:
        if source.is_single:
            return self._as_they_come(source)
        members = source.members(self.skip)
        return self._in_members(in_natural_order(members) if self.is_sequence else members)

    def _as_they_come(self, source: Input) -> Iterator[Item[bytes]]:
        whole = Member("stdin" if source.path == STANDARD else source.path.name, source.label, bytes, named=True)
        try:
            with source.open() as file:
                yield from self._cut(whole, file, source.is_live)
        except OSError as error:
            yield Item.failure(whole.origin, UnreachableError(error.strerror or describe(error)))
        finally:
            source.close()

    def _in_members(self, members: Iterable[Member]) -> Iterator[Item[bytes]]:
        for member, item in plan_all(members, self.conversion, selection=self.selection):
            if item.content is None:
                yield item
            else:
                name = member.name if member.named else safe_name(member.name)
                yield from self._cut(replace(member, name=name), io.BytesIO(item.content), is_live=False)

    def _cut(self, whole: Member, file: IO[bytes], is_live: bool) -> Iterator[Item[bytes]]:
        """Yield a file's frames. Several are numbered so that their names sort, and one that is lost leaves a gap."""
        path, count = PurePosixPath(whole.name), 0
        try:
            found = self.conversion.split(Incoming(file), path.suffix.lower())
            first = [] if is_live else list(islice(found, 2))
            is_alone = not is_live and sum(bool(it.data) for it in first) == 1
            for data, noise, follows_a_loss in chain(first, found):
                if follows_a_loss:
                    yield Item.failure(f"frame {count} of {whole.origin}", DamagedError("its start is lost or damaged"))
                    count, noise = count + 1, 0
                member = replace(whole, read=partial(bytes, data), named=True)
                if not is_alone:
                    name = f"{path.parent / path.stem}-{count + self.first_live * is_live:09}{path.suffix}"
                    member = replace(member, name=name, origin=f"frame {count} of {whole.origin}")
                item = plan(member, self.conversion) if data else Item(whole.origin, None, False, Status.SKIPPED)
                item.is_live = is_live
                if noise > _HARMLESS_NOISE and (data or count):
                    item.notes.append(
                        f"skipped {noise:,} bytes {'before it' if data else 'at its end'} that are not a frame"
                    )
                if data or item.notes:
                    yield item
                count += bool(data)
            if not count:
                raise NotAStreamError("no frame was found in it")
        except MsdecError as error:
            yield Item.failure(whole.origin, error)
