"""Steps that the readers share, from stored samples to upright 8-bit pixels that look the same."""

import io
from dataclasses import replace

import numpy as np
from PIL import Image

from msdec.errors import ImageError
from msdec.images.metadata import Metadata
from msdec.images.raster import Raster, ReadOptions

FLOAT_REFUSAL = (
    "floating-point samples have no agreed range; scale them to 8 or 16-bit integers first, "
    "for example with `magick in.tif -auto-level -depth 16 out.png`"
)
WIDE_REFUSAL = "32-bit samples have no agreed range; scale them to 8 or 16-bit unsigned integers first"
_SENSOR_DEPTHS = (10, 12, 14)


def scale_to_bytes(samples: np.ndarray, stated_bits: int | None, options: ReadOptions, notes: list[str]) -> np.ndarray:
    """Scale unsigned samples to 8 bits. `stated_bits` is their depth where the file leaves no doubt about it."""
    bits, peak = stated_bits or options.input_bits or 16, int(samples.max())
    if peak >> bits:
        raise ImageError(f"a sample is {peak}, which does not fit in {bits} bits; raise input_bits (--input-bits)")
    if stated_bits is None and options.input_bits is None:
        _note_unused_bits(peak, "dark", notes)
    return stretched(samples, bits)


def stretched(samples: np.ndarray, bits: int) -> np.ndarray:
    if bits == 8:
        return samples.astype(np.uint8, copy=False)
    return np.rint(np.arange(1 << bits) * (255 / ((1 << bits) - 1))).astype(np.uint8)[samples]


def alpha_to_bytes(alpha: np.ndarray, bits: int, options: ReadOptions) -> np.ndarray:
    """Beside colours of `input_bits`, alpha may have as few, or all 16."""
    if bits == 16 and options.input_bits and not int(alpha.max()) >> options.input_bits:
        bits = options.input_bits
    return stretched(alpha, bits)


def signed_to_bytes(samples: np.ndarray, bits: int, options: ReadOptions, notes: list[str]) -> np.ndarray:
    """Zero is mid-grey; but under `input_bits`, samples that are never negative are plain counts."""
    least, peak = int(samples.min()), int(samples.max())
    if bits == 16 and options.input_bits and options.input_bits < 16:
        bits = options.input_bits
        if least >= 0:
            return scale_to_bytes(samples, bits, options, notes)
        if max(-least - 1, peak) >> (bits - 1):
            raise ImageError(
                f"samples from {least} to {peak} do not fit in {bits} bits; raise input_bits (--input-bits)"
            )
    elif bits == 16 and options.input_bits is None and least >= 0:
        _note_unused_bits(peak, "pale", notes)
    return stretched(samples.astype(np.uint16) + np.uint16(1 << (bits - 1)), bits)


def _note_unused_bits(peak: int, look: str, notes: list[str]) -> None:
    if likely := next((depth for depth in _SENSOR_DEPTHS if 0 < peak < 1 << depth), None):
        notes.append(
            f"no 16-bit sample is above {peak}, so the picture is very {look}; "
            f"if this is {likely}-bit sensor data, use --input-bits {likely} (input_bits={likely})"
        )


def over_white(
    pixels: np.ndarray, alpha: np.ndarray | None, notes: list[str], premultiplied: bool = False
) -> np.ndarray:
    if alpha is None or alpha.min() == 255:
        return pixels
    notes.append("transparency was laid over white")
    if premultiplied:
        cover = alpha if pixels.ndim == 2 else alpha[..., None]
        return np.minimum(pixels, cover) + (255 - cover)
    colour = Image.fromarray(pixels)
    return np.asarray(Image.composite(colour, Image.new(colour.mode, colour.size, "white"), Image.fromarray(alpha)))


def as_rgb(image: Image.Image, icc: bytes | None, notes: list[str]) -> np.ndarray:
    """CMYK goes through its profile, if it has one."""
    if image.mode == "CMYK" and icc:
        from PIL import ImageCms

        try:
            target = ImageCms.createProfile("sRGB")
            return np.asarray(ImageCms.profileToProfile(image, io.BytesIO(icc), target, outputMode="RGB"))
        except ImageCms.PyCMSError:
            notes.append("the CMYK profile is unreadable, so colours were converted without it")
    return np.asarray(image if image.mode == "RGB" else image.convert("RGB"))


def grey_if_neutral(pixels: np.ndarray, icc: bytes | None) -> np.ndarray:
    """For colours that come from a palette or from inks, which are no sign that the picture has any."""
    is_neutral = pixels.ndim == 3 and (icc or b"")[16:20] != b"RGB " and (pixels == pixels[..., :1]).all()
    return pixels[..., 0] if is_neutral else pixels


def turned(pixels: np.ndarray, orientation: int) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    return pixels[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def finished(
    pixels: np.ndarray, metadata: Metadata, orientation: int, options: ReadOptions, notes: list[str]
) -> Raster:
    """Turned upright if that is wanted, and with a profile only if it is one for such pixels."""
    if (metadata.icc or b"")[16:20] != (b"GRAY" if pixels.ndim == 2 else b"RGB "):
        metadata = replace(metadata, icc=None)
    if orientation != 1 and not options.bayer:
        pixels, metadata = turned(pixels, orientation), metadata.after_turning(orientation)
    return Raster(pixels, metadata, tuple(notes))
