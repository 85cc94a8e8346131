"""Subimages to payloads and back, with the coder that a header names."""

from types import ModuleType

from msdec.errors import DamagedError
from msdec.format import golomb, range_coder
from msdec.format.header import Header
from msdec.format.settings import Coder
from msdec.format.subimages import Subimages


def _coder(header: Header) -> ModuleType:
    return range_coder if header.coder is Coder.RANGE else golomb


def encode_subimage(frame: Subimages, subimage: int) -> bytes:
    return _coder(frame.header).encode(frame, subimage)


def decode_subimage(frame: Subimages, subimage: int, payload: bytes) -> None:
    """Fill in a subimage of `frame`, whose earlier ones must be there."""
    if not _coder(frame.header).decode(frame, subimage, payload):
        raise DamagedError(f"subimage {subimage + 1} has a right checksum but is not valid {frame.header.coder} code")
