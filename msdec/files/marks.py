"""Marker files that flag an old output as unfinished, because a run is about to replace it.

Note [Unfinished outputs]
-------------------------
An output appears whole or not at all, so `--resume` can take one that exists for finished. That is wrong for one from
an earlier run, which the interrupted run had yet to replace. So before any work, a run leaves a hidden mark beside each
earlier output, and removes it once that has been replaced. A folder's mark lies in the folder, and counts against every
file there that is not newer. Marks are stored as the outputs are, so that any machine can resume.
"""

import hashlib
import os
import stat
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from msdec.files import remote
from msdec.files.atomic import PARTIAL_SUFFIX, write_atomically
from msdec.files.network import Forbidden
from msdec.files.remote import Facts
from msdec.format.source import is_url

MARK_SUFFIX = f".unfinished{PARTIAL_SUFFIX}"
_TEXT = b"An msdec run has set out to replace an earlier output here. Repeat its command with --resume to finish.\n"


def facts_of(location: str) -> Facts | None:
    """Describe a file, if it exists. Without List permission, S3 answers 403 and not 404 for a missing key."""
    if is_url(location):
        with suppress(Forbidden):
            return remote.facts_of(location)
        return None
    try:
        status = os.stat(location)  # noqa: PTH116
    except (OSError, ValueError):
        return None
    return Facts(status.st_size, status.st_ctime_ns) if stat.S_ISREG(status.st_mode) else None


def mark_name(subject: str) -> str:
    return f".{hashlib.sha256(os.fsencode(subject)).hexdigest()[:16]}{MARK_SUFFIX}"


def is_set(mark: str) -> bool:
    return bool((facts := facts_of(mark)) and facts.size)


def set_mark(mark: str) -> None:
    if is_url(mark):
        remote.upload(_TEXT, mark)
    else:
        write_atomically(Path(mark), _TEXT)


def remove_mark(mark: str) -> None:
    """Remove it, or where nothing may be deleted, empty it."""
    if not is_url(mark):
        Path(mark).unlink(missing_ok=True)
    elif is_set(mark):
        try:
            remote.remove(mark)
        except Forbidden:
            remote.upload(b"", mark)


def is_finished(file: Facts | None, marks: Iterable[Facts | None]) -> bool:
    """Say whether a file is newer than all of its folder's marks. One from the same clock tick may not be."""
    times = [mark.changed for mark in marks if mark and mark.size]
    return file is not None and all(None not in (time, file.changed) and time < file.changed for time in times)
