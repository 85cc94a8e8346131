"""A member: one input file, whether it is on its own, in a folder or in an archive."""

import errno
import io
import lzma
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from msdec.errors import ArchiveError, LimitError, UnreachableError, describe
from msdec.files.names import sample_of
from msdec.files.network import Unreachable
from msdec.files.streams import Unchanging
from msdec.format.limits import MAX_MEMBER

# What reading an archive can raise. RuntimeError is zipfile's word for a password, and for a compression that it lacks.
FAULTS = (OSError, EOFError, ValueError, RuntimeError, tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)
_PASSING_ERRORS = (errno.EIO, errno.ENOMEM, errno.EMFILE, errno.ENFILE, errno.ESTALE, errno.ETIMEDOUT)
NOT_FOLLOWED = "links and devices in archives are not followed"


@dataclass(frozen=True, slots=True)
class Member:
    """One file among the inputs.

    Attributes:
        name: Its path within its folder or archive, as it is written there; see `safe_name`.
        origin: How to name it to the user.
        read: Returns its bytes, or raises `MsdecError`.
        named: The user gave this very file, so it is meant to be converted whatever it looks like.
        modified: When it was last changed, in seconds since 1970, if that is known.
        is_fault: It is a placeholder for the rest of its input, which could not be read.
        size: Its bytes, if they are known before it is read.
        offset: Where its bytes lie in its archive, if they lie there as they are.
        is_fleeting: It is in an archive, and can be read only until the next member is taken.
        overlaps: Reading it waits for a network, and may be done at any time, on any thread.
        sidecars: Files that are copied after it, unless it fails: a picture's label and annotations.
        sample: Its sample's number, once `in_samples` has counted them.
        progress: How much of the inputs is done with it, from 0 to 1, if that was measured.
    """

    name: str
    origin: str
    read: Callable[[], bytes]
    named: bool = False
    modified: float | None = None
    is_fault: bool = False
    size: int = 0
    offset: int | None = None
    is_fleeting: bool = False
    overlaps: bool = False
    sidecars: tuple["Member", ...] = ()
    sample: int = 0
    progress: float | None = None


def refuse(reason: str, kind: type[ArchiveError] = ArchiveError) -> NoReturn:
    raise kind(reason)


def kind_of(error: Exception) -> type[ArchiveError]:
    """Return the error class: a transient fault of the machine or the network, or a bad member."""
    is_passing = isinstance(error, Unreachable) or getattr(error, "errno", None) in _PASSING_ERRORS
    return UnreachableError if is_passing else ArchiveError


def read_whole(opener: Callable[[], Any], size: int = 0, most_bytes: int | None = None) -> bytes:
    """Read one member. Its stated `size` may be a lie, so the limit also holds while reading."""
    limit = most_bytes or MAX_MEMBER
    content = io.BytesIO()
    try:
        if size <= limit:
            with opener() as file:
                while content.tell() <= limit and (part := file.read(1 << 20)):
                    content.write(part)
    except FAULTS as error:
        raise kind_of(error)(getattr(error, "strerror", None) or f"cannot be read: {describe(error)}") from None
    if max(size, content.tell()) > limit:
        raise LimitError(f"it is over the limit of {limit:,} bytes for one file")
    return content.getvalue()


def file_member(name: str, path: Path, named: bool = False) -> Member:
    try:
        status = path.stat()
    except OSError as error:
        return Member(name, str(path), partial(refuse, str(error.strerror), kind_of(error)), named)
    if not stat.S_ISREG(status.st_mode):
        reason = "cannot list this folder" if stat.S_ISDIR(status.st_mode) else "not a regular file"
        return Member(name, str(path), partial(refuse, reason), named)
    read = partial(read_whole, partial(Unchanging, path), status.st_size)
    return Member(name, str(path), read, named, status.st_mtime)


def in_samples(members: Iterable[Member]) -> Iterator[Member]:
    """Number the samples: runs of members with one sample's name. An extension that comes again begins another."""
    current, extensions, number = None, set[str](), -1
    for member in members:
        name, extension = sample_of(member.name)
        if name != current or extension in extensions:
            current, extensions, number = name, set(), number + 1
        extensions.add(extension)
        yield replace(member, sample=number)
