"""Exclusive, locked files.

The lock is `flock`, so the system lifts it when its run is killed. Some file systems have no locks, or none that other
machines see. So a claimed file is always a new one, and whoever renames it first checks that it is still its own.
"""

import errno
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import IO, Self
from weakref import WeakSet

if os.name == "posix":
    import fcntl

PATIENCE = 5.0  # seconds to wait for another run, which may be just ending
_PAUSE = 0.02


def another_run() -> OSError:
    return OSError(errno.EBUSY, "another run is writing it; wait for that to end, or choose another output")


def is_at(path: Path, status: os.stat_result) -> bool:
    """Say whether `path` still names the file that has this status."""
    try:
        return os.path.samestat(path.stat(), status)
    except FileNotFoundError:
        return False


class Claim:
    """Creates and locks a file, replacing any that a killed run left. It is removed unless it is renamed.

    Attributes:
        file: For writing it. The claim lasts after that is closed.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        deadline = time.monotonic() + PATIENCE
        while not (file := _created(path)):
            if time.monotonic() > deadline:
                raise another_run()
            time.sleep(_PAUSE)
        self.file = file
        self._status = os.fstat(file.fileno())
        self._lock = os.dup(file.fileno()) if os.name == "posix" else None
        self._is_renamed = False
        _held.add(self)

    def rename(self, target: Path) -> None:
        self.file.close()
        if not is_at(self._path, self._status):
            raise another_run()
        self._path.replace(target)
        self._is_renamed = True

    def release(self) -> None:
        with suppress(OSError):  # such as a full disk, which has been reported already
            self.file.close()
        with suppress(OSError):
            if not self._is_renamed and is_at(self._path, self._status):
                self._path.unlink()
        _held.discard(self)
        if self._lock is not None:
            os.close(self._lock)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()


def _created(path: Path) -> IO[bytes] | None:
    """Create the file and lock it. Returns None if another run has it."""
    try:
        file = path.open("xb")
    except FileExistsError:
        _remove_if_abandoned(path)
        return None
    if _lock(file) and is_at(path, os.fstat(file.fileno())):  # before the lock, it may have seemed abandoned
        return file
    file.close()
    return None


def _remove_if_abandoned(path: Path) -> None:
    with suppress(FileNotFoundError):
        if os.name != "posix" or path.is_symlink() or not os.access(path, os.W_OK):
            with suppress(PermissionError):  # which is how Windows says that it is open
                path.unlink()
            return
        with path.open("r+b") as file:
            if _lock(file) and is_at(path, os.fstat(file.fileno())):
                path.unlink()


def _lock(file: IO[bytes]) -> bool:
    """Lock the file, unless another run is known to have it."""
    try:
        if os.name == "posix":
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


_held: WeakSet[Claim] = WeakSet()


def _disown() -> None:
    """Keep a forked worker from holding its parent's locks, which would then outlive a killed parent."""
    for claim in _held:
        with open(os.devnull, "wb") as nothing:  # noqa: PTH123
            for descriptor in [claim._lock] if claim.file.closed else [claim._lock, claim.file.fileno()]:
                assert descriptor is not None
                os.dup2(nothing.fileno(), descriptor, inheritable=False)
    _held.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown)
