"""A data set's samples: the members that share a name, with their labels parsed."""

import json
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

from msdec.api.archives import warn
from msdec.errors import ArchiveError, describe
from msdec.files.members import Member
from msdec.files.names import name_key, sample_of
from msdec.pipeline.items import Item

Group: TypeAlias = list[Item[Any]]  # what is yielded together: a sample's members, or a single stream


def _text(data: bytes) -> str:
    return data.decode(json.detect_encoding(data))


_LABEL_READERS: dict[str, Callable[[bytes], object]] = {
    "cls": lambda data: int(_text(data)),
    "json": json.loads,
    "txt": _text,
}


def minding_order(members: Iterable[Member]) -> Iterator[Member]:
    """Pass the members on, and warn of the first sample whose name has come before."""
    earlier: set[int] | None = set()
    number = -1
    for member in members:
        if earlier is not None and member.sample != number:
            number, key = member.sample, name_key(sample_of(member.name)[0])
            if key in earlier:
                warn(f"{member.origin}: its sample's name has come before, so it is taken as another sample")
                earlier = None
            else:
                earlier.add(key)
        yield member


def is_label(name: str) -> bool:
    return name.rpartition(".")[2].lower() in _LABEL_READERS and not name.endswith("classes.txt")


def parsed_label(item: Item[Any]) -> object:
    assert item.verbatim is not None
    kind = str(item.name).rpartition(".")[2].lower()
    try:
        return _LABEL_READERS.get(kind, bytes)(item.verbatim)
    except (ValueError, RecursionError) as error:
        raise ArchiveError(f"not a valid .{kind} member: {describe(error)}") from None


def as_sample(group: Group) -> dict[str, Any]:
    members = {sample_of(str(item.name))[1]: item.content if item.is_input else parsed_label(item) for item in group}
    return {"__key__": sample_of(str(group[0].name))[0], **members}
