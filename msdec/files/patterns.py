"""Expanding the braces and globs in a command's inputs."""

import glob
import os
import re
from itertools import islice

from msdec.errors import SettingsError, UnreachableError, describe
from msdec.files import remote
from msdec.files.network import Unreachable
from msdec.files.places import at_home
from msdec.format.source import is_url

_MOST_EXPANSIONS = 1_000_000


def expanded(name: str) -> list[str]:
    """Return the name as it stands if there is such a file, and otherwise all that it matches."""
    if remote.is_web(name):  # which has no globs, and whose query may be signed
        path, mark, query = name.partition("?")
        return [it + mark + query for it in _without_braces(path)]
    name = at_home(name)
    if not (glob.has_magic(name) or "{" in name) or _exists(name):
        return [name]
    return [match for pattern in _without_braces(name) for match in _matching(pattern) or [pattern]]


def _exists(name: str) -> bool:
    try:
        return bool(remote.facts_of(name)) if is_url(name) else os.path.lexists(name)
    except Unreachable:  # opening it reports the fault
        return False


def _without_braces(name: str) -> list[str]:
    if "{" not in name:
        return [name]
    from braceexpand import braceexpand

    too_many = SettingsError(f"{name} stands for over {_MOST_EXPANSIONS:,} names")
    if any(
        abs(int(first) - int(last)) > _MOST_EXPANSIONS
        for first, last in re.findall(r"(\d{1,99})\.\.-?(\d{1,99})", name)
    ):
        raise too_many
    try:
        names = list(islice(braceexpand(name, escape=False), _MOST_EXPANSIONS + 1))
    except ValueError:  # unbalanced
        return [name]
    if len(names) > _MOST_EXPANSIONS:
        raise too_many
    return names


def _matching(pattern: str) -> list[str]:
    if not glob.has_magic(pattern):
        return []
    if not is_url(pattern):
        return sorted(glob.glob(pattern, recursive=True))  # noqa: PTH207
    try:
        return remote.matching(pattern)
    except Unreachable as error:
        raise UnreachableError(f"{remote.without_secrets(pattern)}: cannot be listed: {describe(error)}") from None
