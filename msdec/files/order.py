"""Members in the natural order of their names, in which 2 comes before 10."""

import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import IO, NoReturn

from msdec.errors import MsdecError
from msdec.files.members import Member


def natural_key(name: str) -> tuple[object, ...]:
    """Sort by folder first, so that the files of each stay together."""
    *folders, base = map(_with_numbers, name.split("/"))
    return folders, base, name


def _with_numbers(text: str) -> list[object]:
    parts = re.split(r"([0-9]+)", text)
    return [(len(digits := part.lstrip("0")), digits) if index % 2 else part for index, part in enumerate(parts)]


def in_natural_order(members: Iterable[Member]) -> list[Member]:
    """Sort members that can be read at any time."""
    return sorted(members, key=lambda member: (member.is_fault, natural_key(member.name)))


def spooled_in_natural_order(members: Iterable[Member]) -> Iterator[Member]:
    """Sort an archive's members, which can be read only in its own order. They wait in a temporary file."""
    with tempfile.TemporaryFile() as spool:
        yield from in_natural_order(spooled(member, spool) for member in members)


def spooled(member: Member, spool: IO[bytes]) -> Member:
    """Return a member that can be read at any time."""
    try:
        data = member.read()
    except MsdecError as error:
        return replace(member, read=partial(_raise, error.detached()))
    place = spool.seek(0, os.SEEK_END)
    spool.write(data)
    return replace(member, read=partial(_read_back, spool, place, len(data)), is_fleeting=False)


def _read_back(spool: IO[bytes], place: int, size: int) -> bytes:
    spool.seek(place)
    return spool.read(size)


def _raise(error: MsdecError) -> NoReturn:
    raise error.detached()
