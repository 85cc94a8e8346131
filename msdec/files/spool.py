"""Keeping members for later: an archive's can be read only in its own order, and millions of them fill the memory."""

import os
import pickle
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import IO, Any

from msdec.errors import MsdecError
from msdec.files.members import Member


class Spool:
    """A temporary file of members, which can be read in any order until `stack` closes. It is not thread-safe."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack

    @cached_property
    def _file(self) -> IO[bytes]:
        """It is made on first use, so that a folder's members need no temporary folder."""
        return self._stack.enter_context(tempfile.TemporaryFile())

    def put(self, member: Member) -> int:
        """Store a member with its bytes, or with the error that reading it gives. Returns its offset."""
        try:
            content: bytes | MsdecError = member.read()
        except MsdecError as error:
            content = error.detached()
        offset = self._file.seek(0, os.SEEK_END)
        pickle.dump(replace(member, read=bytes, is_fleeting=False), self._file)
        pickle.dump(content, self._file)
        return offset

    def member_at(self, offset: int) -> Member:
        self._file.seek(offset)
        member = pickle.load(self._file)
        return replace(member, read=partial(self._content_at, self._file.tell()))

    def keep(self, member: Member) -> Member:
        """Return the member, or if it is fleeting, a stored copy."""
        return self.member_at(self.put(member)) if member.is_fleeting else member

    def _content_at(self, offset: int) -> bytes:
        self._file.seek(offset)
        content = pickle.load(self._file)
        if isinstance(content, MsdecError):
            raise content
        return content


@dataclass(frozen=True)
class LazyMembers(Sequence[Member]):
    """A list that holds only a name or an offset for each member, and makes the member when it is asked for."""

    keys: Sequence[Any]
    make: Callable[[Any], Member]

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, index: Any) -> Any:
        return self.make(self.keys[index])
