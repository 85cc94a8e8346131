"""Decoded pictures as image files."""

import io
from enum import StrEnum
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from msdec.errors import ImageError, describe
from msdec.files.png import png_bytes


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
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "method": 0},
}


def _pillow_name(kind: Format) -> str:
    return {"pnm": "PPM", "pgm": "PPM", "tif": "TIFF", "jpg": "JPEG"}.get(kind, kind.upper())


def format_of(path: Path) -> Format | None:
    return next((it for it in Format if path.suffix.lower() == f".{it}"), None)


def image_bytes(pixels: np.ndarray, kind: Format, icc: bytes | None = None) -> bytes:
    """A file of uint8 (H, W) or (H, W, 3) pixels, with the ICC profile if the format holds one."""
    # A grey profile must not label RGB pixels: a demosaiced frame's, or WebP's, which has no grey.
    if icc and icc[16:20] == b"GRAY" and (pixels.ndim == 3 or kind is Format.WEBP):
        icc = None
    if kind is Format.PNG:
        return png_bytes(pixels, icc)
    file = io.BytesIO()
    if kind is Format.NPY:
        np.save(file, np.ascontiguousarray(pixels))
        return file.getvalue()
    bands = [Image.fromarray(band) for band in ([pixels] if pixels.ndim == 2 else pixels.transpose(2, 0, 1))]
    image, name = bands[0] if pixels.ndim == 2 else Image.merge("RGB", bands), _pillow_name(kind)
    try:
        image.save(file, name, **_SAVE_OPTIONS.get(name, {}), **({"icc_profile": icc} if icc else {}))
    except (OSError, ValueError) as error:  # a size that the format cannot hold
        raise ImageError(f"cannot be written as {kind}: {describe(error)}") from error
    return file.getvalue()
