"""Subimages to payloads and back, with the coder that a header names."""

from collections.abc import Sequence
from importlib import import_module
from typing import Protocol, cast

from msdec.entropy.subimages import Subimages
from msdec.format.settings import Coder

_MODULES = {
    Coder.GOLOMB: "msdec.entropy.golomb.coder",
    Coder.RANGE: "msdec.entropy.range.coder",
}


class _Implementation(Protocol):
    def encode(self, frame: Subimages, subimage: int) -> bytes: ...

    def decode(self, frame: Subimages, first: int, payloads: Sequence[bytes]) -> int: ...


def _implementation(coder: Coder) -> _Implementation:
    return cast(_Implementation, import_module(_MODULES[coder]))


def encode_subimage(frame: Subimages, subimage: int) -> bytes:
    return _implementation(frame.header.coder).encode(frame, subimage)


def decode_subimages(frame: Subimages, first: int, payloads: Sequence[bytes]) -> int:
    """Fill in the subimages from `first` on; the earlier ones must be there. Returns how many payloads were valid."""
    return _implementation(frame.header.coder).decode(frame, first, payloads)
