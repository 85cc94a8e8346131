"""From any Pillow image to upright 8-bit grey or RGB pixels that look the same."""

import io
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import ExifTags, Image, ImageFile, PngImagePlugin

from msdec.errors import ImageError, describe
from msdec.format.limits import check_size, pixel_limit
from msdec.format.settings import whole_number

FLOAT_REFUSAL = (
    "floating-point samples have no agreed range; scale them to 8 or 16-bit integers first, "
    "for example with `magick in.tif -auto-level -depth 16 out.png`"
)
_TAG = ExifTags.Base


@dataclass(frozen=True)
class ReadOptions:
    """How to read an image.

    Attributes:
        upright: Apply the EXIF orientation. Not for Bayer frames, whose pattern it would change.
        input_bits: How many of a 16-bit single-channel file's bits are in use.
    """

    grey: bool = False
    upright: bool = True
    input_bits: int | None = None
    max_pixels: int | None = None

    def __post_init__(self) -> None:
        pixel_limit(self.max_pixels)
        if self.input_bits is not None:
            whole_number(self.input_bits, range(8, 17), "input_bits")


@dataclass(frozen=True)
class Picture:
    """uint8 pixels of shape (H, W) or (H, W, 3), their ICC profile, and what a user should be told about them."""

    pixels: np.ndarray
    icc: bytes | None = None
    notes: tuple[str, ...] = ()


def from_pillow(image: Image.Image, options: ReadOptions) -> Picture:
    """Convert `image`, which is loaded but otherwise left alone."""
    if 0 in image.size:
        raise ImageError(f"the image has no pixels: it is {image.width}×{image.height}")
    check_size(*image.size, options.max_pixels)
    notes = []
    # The further frames of an MPO are a phone's previews and gain maps.
    if getattr(image, "is_animated", False) and image.format != "MPO":
        notes.append(f"the file has several frames or pages; only number {image.tell() + 1} is encoded")
    # Loading discards the tiles, which alone tell how the samples were stored, and turns a TIFF upright.
    storage = image.tile[0].args if isinstance(image, ImageFile.ImageFile) and image.tile else None
    turn_on_load = _orientation(image) if storage and image.format == "TIFF" else 1
    try:
        key_alpha = _wide_key_alpha(image, storage)
        image.load()
    except OSError as error:
        raise ImageError(f"cannot read this {image.format} file: {describe(error)}") from error

    icc = image.info.get("icc_profile")
    icc = icc if isinstance(icc, bytes) else b""
    pixels, alpha = _samples(image, storage, options, notes)
    alpha = alpha if key_alpha is None else key_alpha
    if alpha is not None and alpha.min() < 255:
        notes.append("transparency was laid over white")
        colour = Image.fromarray(pixels)
        pixels = np.asarray(
            Image.composite(colour, Image.new(colour.mode, colour.size, "white"), Image.fromarray(alpha))
        )
    may_be_grey = image.mode in ("P", "PA", "CMYK", "YCbCr") or storage == "LA;16B"
    if may_be_grey and icc[16:20] != b"RGB " and (pixels == pixels[..., :1]).all():
        pixels = pixels[..., 0]

    pixels = _turned(pixels, _orientation(image) if options.upright else {6: 8, 8: 6}.get(turn_on_load, turn_on_load))
    fits = icc[16:20] == (b"GRAY" if pixels.ndim == 2 else b"RGB ")
    return Picture(pixels, icc if fits else None, tuple(notes))


def scale_to_bytes(samples: np.ndarray, stated_bits: int | None, options: ReadOptions, notes: list[str]) -> np.ndarray:
    """Scale wide samples to 8 bits. `stated_bits` is their depth where the file leaves no doubt about it."""
    bits, peak = stated_bits or options.input_bits or 16, int(samples.max())
    if peak >> bits:
        raise ImageError(f"a sample is {peak}, which does not fit in {bits} bits; raise input_bits (--input-bits)")
    if stated_bits is None and options.input_bits is None and 0 < peak < 1 << 12:
        likely = 10 if peak < 1 << 10 else 12
        notes.append(
            f"no 16-bit sample is above {peak}, so the picture is almost black; "
            f"if this is {likely}-bit sensor data, use --input-bits {likely} (input_bits={likely})"
        )
    return np.rint(np.arange(1 << bits) * (255 / ((1 << bits) - 1))).astype(np.uint8)[samples]


def _samples(
    image: Image.Image, storage: Any, options: ReadOptions, notes: list[str]
) -> tuple[np.ndarray, np.ndarray | None]:
    """The 8-bit colour samples, and alpha if there is any."""
    if image.mode == "F":
        raise ImageError(FLOAT_REFUSAL)
    key = image.info.get("transparency")
    if image.mode.startswith("I"):
        samples = np.asarray(image)
        return _wide_grey(image, storage, options, notes), None if key is None else _alpha(samples != key)
    if image.mode in ("1", "L"):
        pixels = np.asarray(image.convert("L") if image.mode == "1" else image)
        if isinstance(key, int) and storage in ("L;2", "L;4"):  # Pillow widens the samples but not the key
            key *= 85 if storage == "L;2" else 17
        return pixels, _alpha(pixels != key) if isinstance(key, int) else None
    if image.mode in ("LA", "La"):
        pixels = np.asarray(image.convert("LA"))
        return pixels[..., 0], pixels[..., 1]
    if image.has_transparency_data and storage != "RGB;16B":
        pixels = np.asarray(image.convert("RGBA"))
        return pixels[..., :3], pixels[..., 3]
    return np.asarray(_as_rgb(image, notes)), None


def _alpha(opaque: np.ndarray) -> np.ndarray:
    return opaque.astype(np.uint8) * 255


def _wide_grey(image: Image.Image, storage: Any, options: ReadOptions, notes: list[str]) -> np.ndarray:
    samples, tags = np.asarray(image), getattr(image, "tag_v2", {})
    depth = tags.get(_TAG.BitsPerSample, (16,))[0]
    if depth == 16 and tags.get(_TAG.SampleFormat) == (2,):
        samples = samples + (1 << 15)
    if depth > 16 or samples.min() < 0 or samples.max() >= 1 << 16:
        raise ImageError("32-bit samples have no agreed range; scale them to 8 or 16-bit unsigned integers first")
    stated = depth if depth < 16 else None
    if image.format == "PPM" and isinstance(storage, tuple) and isinstance(maxval := storage[-1], int):
        stated = 16 if 255 < maxval < 65535 else None  # Pillow has stretched it to the full range
    pixels = scale_to_bytes(samples, stated, options, notes)
    return 255 - pixels if tags.get(_TAG.PhotometricInterpretation) == 0 else pixels


def _wide_key_alpha(image: Image.Image, storage: Any) -> np.ndarray | None:
    """Alpha of a 16-bit RGB PNG with a transparent colour, of whose samples Pillow keeps only the high bytes."""
    if storage != "RGB;16B" or "transparency" not in image.info or not isinstance(image, PngImagePlugin.PngImageFile):
        return None
    assert image.fp is not None
    halves = []
    for byte_order in ("RGB;16B", "RGB;16L"):
        image.fp.seek(0)
        half = PngImagePlugin.PngImageFile(image.fp)
        half.tile = [tile._replace(args=byte_order) for tile in half.tile]
        halves.append(np.asarray(half).astype(np.uint16))
    return _alpha((halves[0] << 8 | halves[1] != image.info["transparency"]).any(axis=2))


def _as_rgb(image: Image.Image, notes: list[str]) -> Image.Image:
    if image.mode == "CMYK" and (icc := image.info.get("icc_profile")):
        from PIL import ImageCms

        try:
            converted = ImageCms.profileToProfile(
                image, io.BytesIO(icc), ImageCms.createProfile("sRGB"), outputMode="RGB"
            )
            assert converted is not None
            return converted
        except ImageCms.PyCMSError:
            notes.append("the CMYK profile is unreadable, so colours were converted without it")
    return image if image.mode == "RGB" else image.convert("RGB")


def _orientation(image: Image.Image) -> int:
    try:
        return int(image.getexif().get(_TAG.Orientation, 1))
    except Exception:  # broken EXIF is common, and no reason to refuse the pixels
        return 1


def _turned(pixels: np.ndarray, orientation: int) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    return pixels[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]
