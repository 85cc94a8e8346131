"""Levels to payloads and back, with the coder that a header names."""

from collections.abc import Sequence
from functools import cache
from importlib import import_module
from typing import Protocol, cast

import numpy as np

from msdec.format.header import Header, as_coded, padded
from msdec.format.rectangle import Rectangle
from msdec.format.settings import Coder

_MODULES = {
    Coder.GOLOMB: "msdec.entropy.golomb.coder",
    Coder.RANGE: "msdec.entropy.range.coder",
    Coder.ANS: "msdec.entropy.ans.coder",
    Coder.MICRO: "msdec.entropy.micro.coder",
}


class Reader(Protocol):
    """One frame on its way out of its payloads."""

    def decode(self, first: int, payloads: Sequence[bytes]) -> int:
        """Take in the subimages from `first` on; the earlier ones are there. Returns how many payloads were valid."""

    def levels(self, count: int) -> np.ndarray:
        """The first `count` subimages at their places in a uint8 (C, H, W) picture, with level 0 elsewhere."""


class _Implementation(Protocol):
    def encode(self, header: Header, picture: np.ndarray, tables: np.ndarray, count: int) -> list[bytes]: ...

    def reader(self, header: Header, wanted: Sequence[Rectangle] = ...) -> Reader: ...


@cache
def _implementation(coder: Coder) -> _Implementation:
    return cast(_Implementation, import_module(_MODULES[coder]))


def _as_taken(header: Header) -> Header:
    """Give `micro` the planes of 4:2:0, which a camera makes side by side, and the other coders its canvas."""
    return padded(header) if header.coder is Coder.MICRO else as_coded(header)


def encode_pixels(header: Header, pixels: np.ndarray, tables: np.ndarray) -> list[bytes]:
    """The payloads of uint8 (C, H, W) pixels. `tables` has the level of each value in each subimage: (N², 256)."""
    return _implementation(header.coder).encode(_as_taken(header), pixels, tables, header.block**2)


def encode_levels(header: Header, levels: np.ndarray, count: int) -> list[bytes]:
    """The first `count` payloads of uint8 (C, H, W) levels."""
    unchanged = np.tile(np.arange(256, dtype=np.uint8), (header.block**2, 1))
    return _implementation(header.coder).encode(_as_taken(header), levels, unchanged, count)


def reader_for(header: Header, wanted: Sequence[Rectangle] = ()) -> Reader:
    """See `Frame.wanted`. Only `ans` can leave anything out, since its stripes decode apart."""
    reader = _implementation(header.coder).reader
    return reader(_as_taken(header), wanted) if header.coder is Coder.ANS else reader(_as_taken(header))
