"""A member: one file among the inputs, wherever it lies."""

import io
import lzma
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from msdec.errors import ArchiveError, LimitError, UnreachableError, describe
from msdec.files.network import Unreachable
from msdec.format.limits import MAX_MEMBER

# What reading an archive can raise. RuntimeError is zipfile's word for a password, and for a compression that it lacks.
FAULTS = (OSError, EOFError, ValueError, RuntimeError, tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)
NOT_FOLLOWED = "links and devices in archives are not followed"


@dataclass(frozen=True)
class Member:
    """One file among the inputs.

    Attributes:
        name: Its path within its folder or archive, as it is written there; see `safe_name`.
        origin: How to name it to the user.
        read: Returns its bytes, or raises `MsdecError`. In an archive, it works only until the next member is taken.
        named: The user gave this very file, so it is meant to be converted whatever it looks like.
        modified: When it was last changed, in seconds since 1970, if that is known.
        is_fault: It only stands for the rest of its input, which could not be read.
    """

    name: str
    origin: str
    read: Callable[[], bytes]
    named: bool = False
    modified: float | None = None
    is_fault: bool = False


def refuse(reason: str, kind: type[ArchiveError] = ArchiveError) -> NoReturn:
    raise kind(reason)


def read_whole(opener: Callable[[], Any], size: int = 0, most_bytes: int | None = None) -> bytes:
    """Read one member. Its stated `size` may be a lie, so the limit also holds while reading."""
    limit = most_bytes or MAX_MEMBER
    content = io.BytesIO()
    try:
        if size <= limit:
            with opener() as file:
                while content.tell() <= limit and (part := file.read(1 << 20)):
                    content.write(part)
    except Unreachable as error:
        raise UnreachableError(describe(error)) from None
    except FAULTS as error:
        raise ArchiveError(getattr(error, "strerror", None) or f"cannot be read: {describe(error)}") from None
    if max(size, content.tell()) > limit:
        raise LimitError(f"it is over the limit of {limit:,} bytes for one file")
    return content.getvalue()


def file_member(name: str, path: Path, named: bool = False) -> Member:
    try:
        status = path.stat()
    except OSError as error:
        return Member(name, str(path), partial(refuse, str(error.strerror)), named)
    if not stat.S_ISREG(status.st_mode):
        reason = "cannot list this folder" if stat.S_ISDIR(status.st_mode) else "not a regular file"
        return Member(name, str(path), partial(refuse, reason), named)
    read = partial(read_whole, partial(path.open, "rb", buffering=0), status.st_size)
    return Member(name, str(path), read, named, status.st_mtime)
