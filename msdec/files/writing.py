"""Decoded pictures as image files."""

import io
import zlib
from enum import StrEnum
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from msdec.errors import ImageError, describe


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

    @property
    def media_type(self) -> str:
        if self is Format.NPY:
            return "application/octet-stream"
        name = _pillow_name(self)
        return "image/x-portable-anymap" if name == "PPM" else f"image/{name.lower()}"


_SAVE_OPTIONS: dict[str, dict[str, Any]] = {
    # Run-length matching alone is both quicker and smaller than level 1 on decoded pictures; see docs/performance.md.
    "PNG": {"compress_level": 1, "compress_type": zlib.Z_RLE},
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "method": 0},
}


def _pillow_name(kind: Format) -> str:
    return {"pnm": "PPM", "pgm": "PPM", "tif": "TIFF", "jpg": "JPEG"}.get(kind, kind.upper())


def format_of(path: Path) -> Format | None:
    return next((it for it in Format if path.suffix.lower() == f".{it}"), None)


def image_bytes(pixels: np.ndarray, kind: Format, icc: bytes | None = None) -> bytes:
    """A file of uint8 (H, W) or (H, W, 3) pixels, with the ICC profile if the format holds one."""
    file = io.BytesIO()
    if kind is Format.NPY:
        np.save(file, np.ascontiguousarray(pixels))
        return file.getvalue()
    image = (
        Image.fromarray(pixels)
        if pixels.ndim == 2
        else Image.merge("RGB", [Image.fromarray(pixels[..., c]) for c in range(3)])
    )
    # A grey profile must not label RGB pixels: a demosaiced frame's, or WebP's, which has no grey.
    misfit = icc and icc[16:20] == b"GRAY" and (pixels.ndim == 3 or kind is Format.WEBP)
    name = _pillow_name(kind)
    try:
        image.save(file, name, **_SAVE_OPTIONS.get(name, {}), **({"icc_profile": icc} if icc and not misfit else {}))
    except (OSError, ValueError) as error:  # a size that the format cannot hold
        raise ImageError(f"cannot be written as {kind}: {describe(error)}") from error
    return file.getvalue()
