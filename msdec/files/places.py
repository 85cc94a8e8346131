"""Telling whether two paths or URLs name the same place, and whether one lies within another."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator

from msdec.format.source import is_url

_SAME_PROTOCOL = {"s3a": "s3", "gcs": "gs", "abfs": "az", "abfss": "az", "ssh": "sftp"}


def place_of(location: str | os.PathLike[str]) -> str:
    """Return the one spelling of a location: for a path, without links; for a URL, without a password."""
    location = re.sub(r"^(file|local)://", "", os.fspath(location))
    if not is_url(location):
        return os.path.realpath(location)
    protocol, _, rest = location.partition("://")
    parts = filter(None, re.sub(r"^([^/:@]*):[^/]*@", r"\1@", rest).split("/"))
    return f"{_SAME_PROTOCOL.get(protocol, protocol)}://{'/'.join(parts)}"


def inside(folder: str, name: str) -> str:
    """Return the location of a file in a folder, which may be a path or a URL."""
    return f"{folder.removesuffix('/')}/{name}"


def lineage(place: str) -> Iterator[str]:
    """Yield the place, and then each folder that holds it."""
    yield place
    while not place.endswith("://") and (parent := _parent(place)) != place:
        yield (place := parent)


def _parent(place: str) -> str:
    if not is_url(place):
        return os.path.dirname(place)  # noqa: PTH120
    protocol, _, rest = place.partition("://")
    return f"{protocol}://{rest.rpartition('/')[0]}"


def by_folder(places: Iterable[str]) -> dict[str, set[str]]:
    """Return, for each of the places and every folder above them, those that lie at or below it."""
    found = defaultdict(set)
    for place in places:
        for folder in lineage(place):
            found[folder].add(place)
    return found


def at_home(name: str) -> str:
    """Expand a leading `~/` that quotes have kept from the shell, unless a file has that very name."""
    return os.path.expanduser(name) if name.startswith("~/") and not os.path.lexists(name) else name  # noqa: PTH111
