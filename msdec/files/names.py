"""The names of members."""

import hashlib
import os
import re

from msdec.errors import ArchiveError

_UNSAFE = re.compile(r"^([A-Za-z]:)?[/\\]|(^|[/\\])\.\.([/\\]|\Z)|\0")  # absolute, with a `..`, or with a NUL
_STORED_FRAME = re.compile(r"(\d{8}T\d{6}\.\d{6}Z-[0-9a-f]{6})\.(.+)")


def safe_name(name: str) -> str:
    """Normalise a name. Raises if it could escape the folder that it is joined to, on any system."""
    parts = [part for part in name.split("/") if part not in ("", ".")]
    if not parts or _UNSAFE.search(name):
        raise ArchiveError("its name is empty, absolute or has '..', so it could land outside the output")
    return "/".join(parts)


def split_suffix(name: str) -> tuple[str, str]:
    """Return a name without its last suffix, and that suffix. A dot at either end of a file's name starts none."""
    dot = name.rfind(".")
    return (name[:dot], name[dot:]) if name.rfind("/") + 1 < dot < len(name) - 1 else (name, "")


def name_key(name: str) -> int:
    """Hash a name, so that a set of millions takes a fraction of the memory."""
    return int.from_bytes(hashlib.blake2b(os.fsencode(name), digest_size=11).digest())


def sample_of(name: str) -> tuple[str, str]:
    """Split a name into WebDataset's sample and extension: `a/1.seg.png` gives `a/1` and `seg.png`.

    The dot in the time of a frame that an earlier server stored does not count.
    """
    folder, slash, base = name.rpartition("/")
    stem, _, extension = base.partition(".")
    if stored := _STORED_FRAME.fullmatch(base):
        stem, extension = stored.groups()
    return folder + slash + stem, extension.lower()
