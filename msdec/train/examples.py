"""One picture of a training set, and the ways to read one: alone, or with what a noisy camera made of it."""

import hashlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import torch.nn.functional as F

from msdec.api.decode import observe
from msdec.errors import ImageError, MsdecError, SettingsError
from msdec.files.members import Member
from msdec.files.names import split_suffix
from msdec.format.header import MAGIC
from msdec.format.settings import Bayer, Layout, Overflow, Quantiser
from msdec.format.source import info
from msdec.images.raster import ReadOptions
from msdec.images.reading import read_raster
from msdec.reconstruct.mosaic import PLANES
from msdec.train.pixels import is_grey, mosaic

ALIGNMENT = 24  # a corner at a multiple of this starts every shift pattern, in a mosaic too
_OPTIONS = {1: "neither --rgb nor --bayer", 3: "--rgb", PLANES: "--bayer"}


class Sent(NamedTuple):
    """How a camera coded a picture."""

    quantiser: Quantiser
    subimages: int


class Example(NamedTuple):
    """Pictures are uint8 (H, W, 3), grey ones too.

    Attributes:
        pixels: What a decoder should give.
        bayer: The pattern, if it is known to be a mosaic.
        noisy: What the sensor saw, if that is something else.
        sent: Set if `noisy` only stands for a stream. It gives the stream's levels again under these settings, if it is
            cut at multiples of `ALIGNMENT` and not varied.
        notes: What a user should be told about it.
    """

    pixels: np.ndarray
    is_grey: bool
    bayer: Bayer | None = None
    noisy: np.ndarray | None = None
    sent: Sent | None = None
    notes: tuple[str, ...] = ()

    def cut(self, rows: slice, columns: slice) -> Self:
        noisy = None if self.noisy is None else self.noisy[rows, columns]
        return self._replace(pixels=self.pixels[rows, columns], noisy=noisy)

    def square(self, side: int, down: float = 0.5, across: float = 0.5) -> Self:
        """Return at most `side` square. Its place goes from 0 to just under 1 along each axis."""
        unit = ALIGNMENT if self.sent else 2 if self.bayer else 1
        height, width, _ = self.pixels.shape
        top = int(down * (max(height - side, 0) // unit + 1)) * unit
        left = int(across * (max(width - side, 0) // unit + 1)) * unit
        return self.cut(slice(top, top + side), slice(left, left + side))

    def copy(self) -> Self:
        """Release the larger picture that it was cut from."""
        return self._replace(pixels=self.pixels.copy(), noisy=None if self.noisy is None else self.noisy.copy())

    def digest(self) -> bytes:
        """Hash its `pixels`, to find duplicates under other names."""
        return hashlib.sha256(repr(self.pixels.shape).encode() + self.pixels[::3].tobytes()).digest()


@dataclass(frozen=True)
class Pictures:
    """Reads a member as `msdec encode` would."""

    reading: ReadOptions

    def __call__(self, member: Member) -> Example:
        return self.of(member.read(), member.origin)

    def of(self, data: bytes, name: str) -> Example:
        raster = read_raster(data, self.reading, name)
        if raster.pixels.ndim == 3:
            return Example(raster.pixels, is_grey(raster.pixels[::3]), notes=raster.notes)
        return Example(_in_three_channels(raster.pixels), True, self.reading.bayer or raster.bayer, notes=raster.notes)


@dataclass(frozen=True)
class Pairs:
    """Reads a noisy picture or a stream, with the clean picture of the same name.

    Attributes:
        channels: Of the model. A stream must suit that, `block` and `bits`.
        targets: The clean pictures, by their `pair_name`.
    """

    pictures: Pictures
    channels: int
    block: int
    bits: Collection[int]
    targets: dict[str, Member] = field(default_factory=dict)

    def __call__(self, member: Member) -> Example:
        target, data = self.targets[pair_name(member)], member.read()
        try:
            clean = self.pictures(target)
        except MsdecError as error:
            raise error.about(f"its partner {target.origin}") from None
        if data.startswith(MAGIC):
            return self._with_stream(clean, data, target)
        noisy = self.pictures.of(data, member.origin)
        _check_size(noisy.pixels.shape[:2], clean, target)
        if self.channels == PLANES and noisy.is_grey and not clean.is_grey:
            if noisy.bayer is None:
                raise ImageError(f"it does not name its Bayer pattern, so {target.origin} must be a mosaic too")
            clean = _as_mosaic(clean, Layout(noisy.bayer))
        return clean._replace(noisy=noisy.pixels, notes=clean.notes + noisy.notes)

    def _with_stream(self, clean: Example, stream: bytes, target: Member) -> Example:
        header = info(stream, max_pixels=self.pictures.reading.max_pixels)
        _check_size((header.height, header.width), clean, target)
        channels = len(header.layout.planes)
        if channels != self.channels:
            raise SettingsError(f"it is a {header.layout} stream, whose model takes {_OPTIONS[channels]}")
        if header.block != self.block or header.bits not in self.bits:
            raise SettingsError(f"it needs --block {header.block} --bits {header.bits}")
        seen = observe(stream, "cpu", max_pixels=self.pictures.reading.max_pixels)
        planes = F.pixel_shuffle(seen.low, 2)[0] if header.layout.is_bayer else seen.low[0]
        noisy = np.broadcast_to(planes.permute(1, 2, 0).numpy(), clean.pixels.shape)
        quantiser = seen.quantiser
        if quantiser.overflow is Overflow.WRAP:  # unwrapped levels are those of `carry`
            quantiser = replace(quantiser, overflow=Overflow.CARRY)
        clean = _as_mosaic(clean, header.layout) if header.layout.is_bayer else clean
        top, left = (
            -lines % (header.block * (2 if header.layout.is_bayer else 1)) for lines in header.margin or (0, 0)
        )
        pair = clean._replace(noisy=noisy, sent=Sent(quantiser, seen.subimages))
        if min(header.height - top, header.width - left) < 1:
            raise ImageError("it is smaller than the shift pattern")
        return pair.cut(slice(top, None), slice(left, None))


def pair_name(member: Member) -> str:
    """Return what a file has in common with its partner: its path in its folder or archive, without the suffix."""
    return split_suffix(member.name.removeprefix("./"))[0]


def by_pair_name(targets: Sequence[Member]) -> dict[str, Member]:
    named: dict[str, Member] = {}
    for target in targets:
        if (first := named.setdefault(pair_name(target), target)).origin != target.origin:
            raise SettingsError(f"--targets has two pictures of one name: {first.origin} and {target.origin}")
    return named


def _check_size(size: tuple[int, ...], clean: Example, target: Member) -> None:
    height, width, _ = clean.pixels.shape
    if size != (height, width):
        raise ImageError(f"it is {size[1]}×{size[0]}, but its partner {target.origin} is {width}×{height}")


def _as_mosaic(example: Example, layout: Layout) -> Example:
    return example._replace(pixels=_in_three_channels(mosaic(example.pixels, layout)), is_grey=True)


def _in_three_channels(pixels: np.ndarray) -> np.ndarray:
    return np.broadcast_to(pixels[..., None], (*pixels.shape, 3))
