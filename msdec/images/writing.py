"""Decoded pictures as image files."""

import io
import struct
from contextlib import suppress
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from msdec.errors import ImageError, describe
from msdec.format.limits import MAX_METADATA
from msdec.images.metadata import Metadata, descriptive_part
from msdec.images.png_writing import png_bytes
from msdec.images.y4m import y4m_bytes

_JPEG_SEGMENT = 65_500  # bytes
_SRGB_CHROMATICITIES = (0.3127, 0.329, 0.64, 0.33, 0.3, 0.6, 0.15, 0.06)
_SRGB_GAMMA = 2.2
_PROFILE_DATE = struct.pack(">6H", 2000, 1, 1, 0, 0, 0)  # in place of now, so that a stream always gives the same file


class Format(StrEnum):
    """Output formats, named by their suffix."""

    PNG = "png"
    PNM = "pnm"
    PGM = "pgm"
    PPM = "ppm"
    TIFF = "tiff"
    TIF = "tif"
    NPY = "npy"
    BMP = "bmp"
    WEBP = "webp"
    JPG = "jpg"
    JPEG = "jpeg"
    Y4M = "y4m"

    @property
    def media_type(self) -> str:
        if self is Format.NPY:
            return "application/octet-stream"
        if self is Format.Y4M:
            return "video/x-yuv4mpeg"
        name = _pillow_name(self)
        return "image/x-portable-anymap" if name == "PPM" else f"image/{name.lower()}"


_SAVE_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "method": 0},
}


def _pillow_name(kind: Format) -> str:
    return {"pnm": "PPM", "pgm": "PPM", "tif": "TIFF", "jpg": "JPEG"}.get(kind, kind.upper())


def format_of(path: Path) -> Format | None:
    return next((it for it in Format if path.suffix.lower() == f".{it}"), None)


def image_bytes(pixels: np.ndarray, kind: Format, metadata: Metadata = Metadata()) -> bytes:  # noqa: B008
    """A file of uint8 (H, W) or (H, W, 3) pixels, with whatever of `metadata` the format has a place for."""
    is_grey = pixels.ndim == 2 and kind is not Format.WEBP  # which has no grey
    if metadata.icc and not fits_profile(metadata.icc, is_grey):
        metadata = replace(metadata, icc=None)
    if kind is Format.PNG:
        return png_bytes(pixels, metadata)
    if kind is Format.Y4M:
        return y4m_bytes(pixels)
    file = io.BytesIO()
    if kind is Format.NPY:
        np.save(file, np.ascontiguousarray(pixels))
        return file.getvalue()
    bands = [Image.fromarray(band) for band in ([pixels] if pixels.ndim == 2 else pixels.transpose(2, 0, 1))]
    image, name = bands[0] if pixels.ndim == 2 else Image.merge("RGB", bands), _pillow_name(kind)
    try:
        image.save(file, name, **_SAVE_OPTIONS.get(name, {}), **_metadata_options(name, metadata, is_grey))
    except (OSError, ValueError) as error:  # a size that the format cannot hold
        raise ImageError(f"cannot be written as {kind}: {describe(error)}") from error
    return file.getvalue()


def fits_profile(icc: bytes, is_grey: bool) -> bool:
    """A grey profile must not label RGB pixels, such as those of a demosaiced frame."""
    return is_grey or icc[16:20] != b"GRAY"


def _metadata_options(name: str, metadata: Metadata, is_grey: bool) -> dict[str, Any]:
    if name == "PPM":
        return {}
    options: dict[str, Any] = {
        "icc_profile": metadata.icc or _equivalent_profile(metadata, is_grey),
        "dpi": metadata.resolution if metadata.resolution and max(metadata.resolution) < 65535 else None,
    }
    if name == "TIFF":
        options["tiffinfo"] = _tiff_tags(metadata)
    else:
        room = _JPEG_SEGMENT if name == "JPEG" else MAX_METADATA
        options["exif"] = metadata.exif and len(metadata.exif) <= room and b"Exif\0\0" + metadata.exif
        options["xmp"] = metadata.xmp and len(metadata.xmp) <= room and metadata.xmp
    return {key: value for key, value in options.items() if value}


def _tiff_tags(metadata: Metadata) -> Image.Exif:
    tags = Image.Exif()
    if metadata.exif:
        with suppress(Exception):  # broken EXIF is no reason to lose the pixels
            stored = Image.Exif()
            stored.load(metadata.exif)
            checked = descriptive_part(stored)
            tags.load(checked.tobytes())
    if metadata.xmp:
        tags[ExifTags.Base.XMLPacket] = metadata.xmp
    return tags


def _equivalent_profile(metadata: Metadata, is_grey: bool) -> bytes | None:
    """Only PNG has a place for a gamma and chromaticities; the others can say the same with a profile."""
    if not (metadata.gamma or metadata.chromaticities):
        return None
    import imagecodecs

    colours = metadata.chromaticities or _SRGB_CHROMATICITIES
    white, primaries = (*colours[:2], 1.0), [it for at in (2, 4, 6) for it in (*colours[at : at + 2], 1.0)]
    gamma = 1 / metadata.gamma if metadata.gamma else _SRGB_GAMMA
    try:
        profile = imagecodecs.cms_profile(
            "gray" if is_grey else "rgb", whitepoint=white, primaries=primaries, gamma=gamma
        )
    except (RuntimeError, ValueError):  # they describe no colour space
        return None
    return profile[:24] + _PROFILE_DATE + profile[36:]
