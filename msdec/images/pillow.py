"""From any Pillow image to a `Raster`."""

import math
import re
from typing import Any

import numpy as np
from PIL import ExifTags, Image, ImageFile

from msdec.errors import ImageError, describe
from msdec.format.limits import check_size
from msdec.images import samples as steps
from msdec.images.colour_tags import code_points, with_colour_space
from msdec.images.metadata import Metadata
from msdec.images.raster import Raster, ReadOptions

_TAG = ExifTags.Base
_WIDE_PNG = ("RGB;16B", "RGBA;16B", "LA;16B")


def from_pillow(image: Image.Image, options: ReadOptions) -> Raster:
    """Convert `image`, which is loaded but otherwise left alone."""
    if 0 in image.size:
        raise ImageError(f"the image has no pixels: it is {image.width}×{image.height}")
    check_size(*image.size, options.max_pixels)
    notes: list[str] = []
    # The further frames of an MPO are a phone's previews and gain maps.
    if getattr(image, "is_animated", False) and image.format != "MPO":
        notes.append(f"the file has several frames or pages; only number {image.tell() + 1} is encoded")
    # Loading discards the tiles, which alone tell how the samples were stored, and turns a TIFF upright.
    storage = image.tile[0].args if isinstance(image, ImageFile.ImageFile) and image.tile else None
    turn_on_load = _orientation(image) if storage and image.format == "TIFF" else 1
    try:
        points = code_points(image)
        wide = _wide_colour(image, storage)
        image.load()
    except OSError as error:
        raise ImageError(f"cannot read this {image.format} file: {describe(error)}") from error

    metadata = with_colour_space(_metadata(image), points, notes)
    if wide is None:
        pixels, alpha = _samples(image, storage, metadata.icc, options, notes)
    else:
        pixels, alpha = _wide_samples(wide, options, notes)
    pixels = steps.over_white(pixels, alpha, notes)
    if image.mode in ("P", "PA", "CMYK", "YCbCr"):
        pixels = steps.grey_if_neutral(pixels, metadata.icc)
    if options.bayer:
        pixels = steps.turned(pixels, {6: 8, 8: 6}.get(turn_on_load, turn_on_load))
    return steps.finished(pixels, metadata, _orientation(image), options, notes)


def _samples(
    image: Image.Image, storage: Any, icc: bytes | None, options: ReadOptions, notes: list[str]
) -> tuple[np.ndarray, np.ndarray | None]:
    """The 8-bit colour samples, and alpha if there is any."""
    if image.mode == "F":
        raise ImageError(steps.FLOAT_REFUSAL)
    key = image.info.get("transparency")
    if image.mode.startswith("I"):
        return _wide_grey(image, storage, options, notes), None if key is None else _alpha(np.asarray(image) != key)
    if image.mode in ("1", "L"):
        pixels = np.asarray(image.convert("L") if image.mode == "1" else image)
        if isinstance(key, int) and storage in ("L;2", "L;4"):  # Pillow widens the samples but not the key
            key *= 85 if storage == "L;2" else 17
        return pixels, _alpha(pixels != key) if isinstance(key, int) else None
    if image.mode in ("LA", "La"):
        pixels = np.asarray(image.convert("LA"))
        return pixels[..., 0], pixels[..., 1]
    if image.has_transparency_data:
        pixels = np.asarray(image.convert("RGBA"))
        return pixels[..., :3], pixels[..., 3]
    return steps.as_rgb(image, icc, notes), None


def _alpha(opaque: np.ndarray) -> np.ndarray:
    return opaque.astype(np.uint8) * 255


def _wide_grey(image: Image.Image, storage: Any, options: ReadOptions, notes: list[str]) -> np.ndarray:
    """The tags are those of a TIFF that was loaded before it came here."""
    samples, tags = np.asarray(image), getattr(image, "tag_v2", {})
    depth = tags.get(_TAG.BitsPerSample, (16,))[0]
    if depth == 16 and tags.get(_TAG.SampleFormat) == (2,):
        return steps.signed_to_bytes(samples, depth, options, notes)
    if depth > 16 or samples.min() < 0 or samples.max() >= 1 << 16:
        raise ImageError(steps.WIDE_REFUSAL)
    stated = depth if depth < 16 else None
    if image.format == "PPM" and isinstance(storage, tuple) and isinstance(maxval := storage[-1], int):
        stated = 16 if 255 < maxval < 65535 else None  # Pillow has stretched it to the full range
    pixels = steps.scale_to_bytes(samples, stated, options, notes)
    return 255 - pixels if tags.get(_TAG.PhotometricInterpretation) == 0 else pixels


def _wide_colour(image: Any, storage: Any) -> np.ndarray | None:
    """The uint16 (H, W, C) samples of a PNG or a PPM, of which Pillow would keep only eight bits."""
    if image.format == "PNG" and storage in _WIDE_PNG and image.tell() == 0:
        import imagecodecs

        image.fp.seek(0)
        try:
            return imagecodecs.png_decode(image.fp.read())
        except (RuntimeError, ValueError) as error:
            raise OSError(describe(error)) from error
    if image.format != "PPM" or storage != ("RGB", 65535):
        return None
    image.fp.seek(image.tile[0].offset)
    count = 3 * image.width * image.height
    if image.tile[0].codec_name == "ppm":
        data = image.fp.read(2 * count)
        samples = np.frombuffer(data, ">u2", len(data) // 2)
    else:
        words = re.sub(rb"#[^\r\n]*", b"", image.fp.read()).split(None, count)[:count]
        samples = np.array([int(word) for word in words], np.uint16)
    if len(samples) < count:
        raise OSError("image file is truncated")
    image.tile = []  # Pillow's own reading of these takes a second for each megapixel
    image.im = Image.fromarray(steps.stretched(samples, 16).reshape(image.height, image.width, 3)).im
    return samples.reshape(image.height, image.width, 3)


def _wide_samples(wide: np.ndarray, options: ReadOptions, notes: list[str]) -> tuple[np.ndarray, np.ndarray | None]:
    colours = wide[..., :3] if wide.shape[2] > 2 else wide[..., 0]
    alpha = steps.alpha_to_bytes(wide[..., -1], 16, options) if wide.shape[2] % 2 == 0 else None
    return steps.scale_to_bytes(colours, None, options, notes), alpha


def _metadata(image: Image.Image) -> Metadata:
    def blob(name: str) -> bytes | None:
        value = image.info.get(name)
        value = value.encode() if isinstance(value, str) and name == "xmp" else value
        return value or None if isinstance(value, bytes) else None

    icc, exif = blob("icc_profile"), blob("exif")
    is_overridden = icc or "srgb" in image.info  # PNG's rule for the gamma and the chromaticities
    gamma = None if is_overridden else _positive((image.info.get("gamma"),))
    return Metadata(
        icc=icc,
        gamma=gamma[0] if gamma else None,
        chromaticities=None if is_overridden else image.info.get("chromaticity"),
        exif=exif and exif.removeprefix(b"Exif\0\0"),
        xmp=blob("xmp"),
        resolution=_positive(image.info.get("dpi")),
    )


def _positive(values: Any) -> tuple[float, ...] | None:
    try:
        numbers = tuple(map(float, values))
    except (TypeError, ValueError, ZeroDivisionError):
        return None
    return numbers if all(0 < number < math.inf for number in numbers) else None


def _orientation(image: Image.Image) -> int:
    try:
        return int(image.getexif().get(_TAG.Orientation, 1))
    except Exception:  # broken EXIF is common, and no reason to refuse the pixels
        return 1
