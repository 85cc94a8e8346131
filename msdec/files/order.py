"""Members in the natural order of their names, in which 2 comes before 10."""

import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack

from msdec.files.members import Member
from msdec.files.spool import Spool


def natural_key(name: str) -> tuple[object, ...]:
    """Sort by folder first, so that the files of each stay together."""
    *folders, base = map(_with_numbers, name.split("/"))
    return folders, base, name


def _with_numbers(text: str) -> list[object]:
    parts = re.split(r"([0-9]+)", text)
    return [(len(digits := part.lstrip("0")), digits) if index % 2 else part for index, part in enumerate(parts)]


def in_natural_order(members: Iterable[Member]) -> Iterator[Member]:
    """Sort members. Those of an archive wait in a temporary file."""
    with ExitStack() as stack:
        kept = map(Spool(stack).keep, members)
        yield from sorted(kept, key=lambda member: (member.is_fault, natural_key(member.name)))
