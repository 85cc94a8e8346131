"""Subimages to payloads and back, with the coder that a header names."""

from collections.abc import Sequence
from types import ModuleType

from msdec.format import golomb, range_coder
from msdec.format.header import Header
from msdec.format.settings import Coder
from msdec.format.subimages import Subimages


def _coder(header: Header) -> ModuleType:
    return range_coder if header.coder is Coder.RANGE else golomb


def encode_subimage(frame: Subimages, subimage: int) -> bytes:
    return _coder(frame.header).encode(frame, subimage)


def decode_subimages(frame: Subimages, first: int, payloads: Sequence[bytes]) -> int:
    """Fill in the subimages from `first` on; the earlier ones must be there. Returns how many payloads were valid."""
    return _coder(frame.header).decode(frame, first, payloads)
