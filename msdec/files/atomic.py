"""Atomic writes: a file appears complete or not at all."""

import hashlib
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from msdec.files.claims import Claim

PARTIAL_SUFFIX = ".msdec-partial"


def partial_path(path: Path) -> Path:
    """Return the hidden temporary path for `path`. It is short, and the same in every run."""
    return path.with_name(f".{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}{PARTIAL_SUFFIX}")


@contextmanager
def naming(path: Path | str) -> Iterator[None]:
    """Report any `OSError` in the block against `path`, which the user knows, and not a temporary file."""
    try:
        yield
    except OSError as error:
        raise blamed_on(path, error) from error


def blamed_on(path: Path | str, error: OSError) -> OSError:
    return OSError(error.errno, error.strerror or str(error), str(path))


def sync_folder(folder: Path) -> None:
    """Make the names in `folder` survive a power cut."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def is_device(path: Path) -> bool:
    try:
        mode = path.stat().st_mode
    except OSError:
        return False
    return stat.S_ISCHR(mode) or stat.S_ISFIFO(mode)


@contextmanager
def atomic_file(path: Path, *, durable: bool = False) -> Iterator[IO[bytes]]:
    """Open a file that takes the name `path` when the block succeeds, and with `durable` is on disk by then."""
    if is_device(path):  # such as /dev/null, which a rename would destroy
        with naming(path), path.open("wb") as device:
            yield device
        return
    with naming(path), Claim(partial_path(path)) as claim:
        yield claim.file
        if durable:
            claim.file.flush()
            os.fsync(claim.file.fileno())
        claim.rename(path)
        if durable:
            sync_folder(path.parent)


def lock_on(path: Path) -> Claim:
    """Keep other runs from a file that is written bit by bit, until the result is released."""
    with naming(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        return Claim(partial_path(path.with_name(f"{path.name}.lock")))


def write_atomically(path: Path, data: bytes, *, durable: bool = False) -> None:
    """Write `data` to `path` through `atomic_file`, making its folder if need be."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_file(path, durable=durable) as file:
        file.write(data)


def append_whole(file: IO[bytes], length: int, data: bytes, spare: int = 0) -> None:
    """Append all of `data` or none, to an unbuffered file of this `length`. There must be room for `spare` more."""
    rest, kept = memoryview(data + bytes(spare)), 0
    try:
        while rest:
            rest = rest[file.write(rest) :]
        kept = len(data)
    finally:
        if spare or not kept:
            file.truncate(length + kept)
