"""The names of members."""

import hashlib
import os
import re

from msdec.errors import ArchiveError


def safe_name(name: str) -> str:
    """`name` in normal form, if it stays inside the folder that it is joined to, on any system."""
    parts = [part for part in name.split("/") if part not in ("", ".")]
    if not parts or re.match(r"[/\\]|[A-Za-z]:[/\\]", name) or ".." in re.split(r"[/\\]", name) or "\0" in name:
        raise ArchiveError("its name is empty, absolute or has '..', so it could land outside the output")
    return "/".join(parts)


def name_key(name: str) -> int:
    """Stands for a name in a set of millions, in a fraction of its memory."""
    return int.from_bytes(hashlib.blake2b(os.fsencode(name), digest_size=11).digest())


def sample_of(name: str) -> tuple[str, str]:
    """A member's sample and its extension, as WebDataset has them: `a/1.seg.png` is `seg.png` of `a/1`."""
    folder, slash, base = name.rpartition("/")
    stem, _, extension = base.partition(".")
    return folder + slash + stem, extension.lower()
