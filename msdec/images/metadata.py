"""What surrounds the pixels, and its place in a stream's optional fields. `docs/format.md` gives their layout."""

import re
import struct
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Self

from PIL import ExifTags, Image

from msdec.format.header import Header

_GAMMA, _CHROMATICITIES, _EXIF, _XMP, _RESOLUTION = range(2, 7)  # tags
PNG_UNIT = 100_000  # of gamma and chromaticities
_PER_INCH = 1000  # of the resolution
_LARGEST = (1 << 32) - 1

_TAG = ExifTags.Base
_DESCRIPTIVE = (
    *(_TAG.ImageDescription, _TAG.Make, _TAG.Model, _TAG.Software, _TAG.DateTime),
    *(_TAG.Artist, _TAG.Copyright, _TAG.Orientation),
)


@dataclass(frozen=True, kw_only=True)
class Metadata:
    """The first three decide how the picture looks. The others are *records*, which are kept only on request.

    Attributes:
        gamma: As PNG has it: the exponent that encoded the samples, such as 0.45455.
        chromaticities: x and y of white, red, green and blue.
        exif: From its TIFF header on.
        resolution: Pixels to the inch, across and down.
    """

    icc: bytes | None = None
    gamma: float | None = None
    chromaticities: tuple[float, ...] | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    resolution: tuple[float, ...] | None = None

    @classmethod
    def of(cls, header: Header) -> Self:
        """A field that has the wrong length is skipped."""
        if not header.fields:
            return cls(icc=header.icc)
        fields = dict(header.fields)
        gamma = _numbers(fields.get(_GAMMA), 1, PNG_UNIT)
        resolution = _numbers(fields.get(_RESOLUTION), 2, _PER_INCH)
        return cls(
            icc=header.icc,
            gamma=gamma[0] or None if gamma else None,
            chromaticities=_numbers(fields.get(_CHROMATICITIES), 8, PNG_UNIT),
            exif=fields.get(_EXIF) or None,
            xmp=fields.get(_XMP) or None,
            resolution=resolution if resolution and all(resolution) else None,
        )

    def fields(self) -> tuple[tuple[int, bytes], ...]:
        """All but the profile, for `Header.fields`."""
        contents = {
            _GAMMA: self.gamma and _field((self.gamma,), 1, PNG_UNIT),
            _CHROMATICITIES: _field(self.chromaticities, 8, PNG_UNIT),
            _EXIF: self.exif,
            _XMP: self.xmp,
            _RESOLUTION: _field(self.resolution, 2, _PER_INCH),
        }
        return tuple((tag, content) for tag, content in contents.items() if content)

    @property
    def has_records(self) -> bool:
        return bool(self.exif or self.xmp or self.resolution)

    @property
    def taken(self) -> datetime | None:
        """When the picture was taken, by the camera's clock, if EXIF says."""
        tags = Image.Exif()
        with suppress(ValueError, SyntaxError, TypeError, OSError, struct.error):  # it is damaged, or has no time
            tags.load(self.exif or b"")
            text = tags.get_ifd(ExifTags.IFD.Exif).get(_TAG.DateTimeOriginal, "")
            return datetime.strptime(text, "%Y:%m:%d %H:%M:%S")
        return None

    def without_records(self) -> Self:
        return replace(self, exif=None, xmp=None, resolution=None)

    def without_colour_space(self) -> Self:
        return replace(self, icc=None, gamma=None, chromaticities=None)

    def after_turning(self, orientation: int) -> Self:
        """For pixels to which `orientation` has been applied, so that no viewer applies it again."""
        swaps = orientation in (5, 6, 7, 8)
        return replace(
            self,
            exif=self.exif and _upright_exif(self.exif),
            xmp=self.xmp and re.sub(rb"""(tiff:Orientation\s*(?:=\s*["']|>\s*))[2-8]""", rb"\g<1>1", self.xmp),
            resolution=self.resolution[::-1] if self.resolution and swaps else self.resolution,
        )


def _numbers(content: bytes | None, count: int, unit: int) -> tuple[float, ...] | None:
    if content is None or len(content) != 4 * count:
        return None
    return tuple(number / unit for number in struct.unpack(f"<{count}I", content))


def _field(numbers: tuple[float, ...] | None, count: int, unit: int) -> bytes | None:
    if numbers is None or len(numbers) != count or not all(0 <= number * unit <= _LARGEST for number in numbers):
        return None
    return struct.pack(f"<{count}I", *(round(number * unit) for number in numbers))


def _upright_exif(exif: bytes) -> bytes:
    """Changed in place: a maker's notes hold offsets, which writing the block again would break."""
    order = "<" if exif.startswith(b"II") else ">"
    try:
        (directory,) = struct.unpack_from(order + "I", exif, 4)
        (count,) = struct.unpack_from(order + "H", exif, directory)
        for entry in range(directory + 2, directory + 2 + 12 * count, 12):
            if struct.unpack_from(order + "H10x", exif, entry) == (_TAG.Orientation,):
                return exif[:entry] + struct.pack(order + "HHIH2x", _TAG.Orientation, 3, 1, 1) + exif[entry + 12 :]
    except struct.error:  # then no viewer finds an orientation in it either
        pass
    return exif


def descriptive_part(exif: Image.Exif) -> Image.Exif:
    """Without the tags that say how a TIFF's pixels are stored."""
    part = Image.Exif()
    part.update({tag: exif[tag] for tag in _DESCRIPTIVE if tag in exif})
    for pointer in (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo):
        if directory := exif.get_ifd(pointer):
            part[pointer] = {tag: value for tag, value in directory.items() if tag != ExifTags.IFD.Interop}
    return part
