"""TIFF files: what a page's bands mean."""

from dataclasses import replace
from typing import IO

import numpy as np
from PIL import Image, TiffImagePlugin
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from msdec.errors import ImageError
from msdec.images import samples as steps
from msdec.images.camera import read_camera_file
from msdec.images.dng import DNG_VERSION, RAW_FRAMES, read_dng
from msdec.images.pillow import from_pillow
from msdec.images.raster import Raster, ReadOptions
from msdec.images.tiff_pages import (
    Page,
    check_page,
    first_pages,
    open_tiff,
    orientation_of,
    page_metadata,
    page_samples,
)

_COLOURS = {
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.YCBCR: 3,
    PHOTOMETRIC.SEPARATED: 4,
}
_FOR_LIBTIFF = (2, 3, 4, 6, 32771, 32809)  # fax, old JPEG and ThunderScan, which tifffile lacks in whole or part
_CAMERAS_OWN = (32767, 32769, 32770, 32772, 34713, 65535)  # compressions
_PHOTOMETRIC_TAG, _EXTRA_SAMPLES_TAG = 262, 338
_PREVIEW_OR_MASK = 0b101  # bits of a page's subfile type


def read_tiff(file: IO[bytes], options: ReadOptions, number: int = 0, ignore_profile: bool = False) -> Raster:
    """Page `number`; or if the first is only a preview, the picture behind it."""
    with open_tiff(file) as tiff:
        pages = first_pages(tiff)
        if DNG_VERSION in pages[0].tags:
            return read_dng(pages, file, options)
        if any(page.photometric in RAW_FRAMES or page.compression in _CAMERAS_OWN for page in pages):
            return read_camera_file(file, options)
        pictures = [page for page in pages if not page.subfiletype & _PREVIEW_OR_MASK] or pages[:1]
        page = tiff.pages[number] if number else pictures[0]
        check_page(page, options.max_pixels)
        if _needs_libtiff(page):
            return _read_with_pillow(file, page, options)
        notes = [f"the file has several frames or pages; only number {number + 1} is encoded"] * (len(pictures) > 1)
        metadata = page_metadata(page, file)
        if ignore_profile:
            metadata = replace(metadata, icc=None)
        return steps.finished(
            _pixels(page, metadata.icc, options, notes), metadata, orientation_of(page), options, notes
        )


def claimed_tiff_samples(file: IO[bytes], max_pixels: int | None) -> int:
    with open_tiff(file) as tiff:
        page = max(first_pages(tiff), key=lambda it: it.imagewidth * it.imagelength)
        check_page(page, max_pixels)
        return page.imagewidth * page.imagelength * max(page.samplesperpixel // 3, 1)


def _needs_libtiff(page: Page) -> bool:
    """Pillow has libtiff, which also knows Lab, and YCbCr outside a JPEG."""
    if page.photometric == PHOTOMETRIC.YCBCR:
        return page.compression != COMPRESSION.JPEG or page.planarconfig != 1
    return page.compression in _FOR_LIBTIFF or page.photometric == PHOTOMETRIC.CIELAB


def _read_with_pillow(file: IO[bytes], page: Page, options: ReadOptions) -> Raster:
    if np.max(page.bitspersample) > 8:
        raise ImageError("Lab and YCbCr are read only at 8 bits; save this TIFF as RGB")
    file.seek(0)
    image = TiffImagePlugin.TiffImageFile(file)
    image.seek(page.index if isinstance(page.index, int) else 0)
    stored_size = page.imagewidth, page.imagelength
    image.im = Image.new(image.mode, stored_size).im  # Pillow would apply its own limit in making this
    return from_pillow(image, options)


def _pixels(page: Page, icc: bytes | None, options: ReadOptions, notes: list[str]) -> np.ndarray:
    kind = page.photometric
    if _PHOTOMETRIC_TAG not in page.tags:
        kind = PHOTOMETRIC.RGB if page.samplesperpixel >= 3 else PHOTOMETRIC.MINISWHITE
    if kind not in _COLOURS or page.samplesperpixel < _COLOURS[kind]:
        name = getattr(kind, "name", kind)
        raise ImageError(f"this TIFF has {page.samplesperpixel} bands of {name}; save it as grey, RGB or CMYK")
    samples = page_samples(page, notes)
    bits = page.bitspersample if isinstance(page.bitspersample, int) else 8  # tifffile stretches 5-6-5 to bytes
    colours = samples[..., 0] if _COLOURS[kind] == 1 else samples[..., : _COLOURS[kind]]
    if kind == PHOTOMETRIC.PALETTE:
        pixels = steps.grey_if_neutral(_palette(page)[colours], icc)
    elif samples.dtype.kind == "i":
        pixels = steps.signed_to_bytes(colours, bits, options, notes)
    else:
        pixels = steps.scale_to_bytes(colours, None if bits == 16 else bits, options, notes)
    if kind == PHOTOMETRIC.MINISWHITE:
        pixels = 255 - pixels
    if kind == PHOTOMETRIC.SEPARATED:
        inks = Image.frombytes("CMYK", (page.imagewidth, page.imagelength), pixels.tobytes())
        pixels = steps.grey_if_neutral(steps.as_rgb(inks, icc, notes), icc)
    return _with_extra_bands(page, pixels, samples[..., _COLOURS[kind] :], bits, options, notes)


def _palette(page: Page) -> np.ndarray:
    """The standard says 16 bits an entry, and some writers store 8."""
    if page.colormap is None or np.ndim(page.colormap) != 2:
        raise ImageError("cannot read this TIFF file: it lacks its palette")
    entries = np.transpose(page.colormap)
    return (entries if entries.max() < 256 else entries >> 8).astype(np.uint8)


def _with_extra_bands(
    page: Page, pixels: np.ndarray, extra: np.ndarray, bits: int, options: ReadOptions, notes: list[str]
) -> np.ndarray:
    count = extra.shape[2]
    meanings = list(page.extrasamples)[-count:] if count else []
    if count == 1 and _EXTRA_SAMPLES_TAG not in page.tags and pixels.ndim == 3:
        meanings = [EXTRASAMPLE.UNASSALPHA]  # as early writers meant it
    band = next((index for index, meaning in enumerate(meanings) if meaning != EXTRASAMPLE.UNSPECIFIED), None)
    if dropped := count - (band is not None):
        notes.append(f"{dropped} of its {page.samplesperpixel} bands are neither colour nor alpha, and were dropped")
    if band is None:
        return pixels
    if extra.dtype.kind == "i":
        alpha = steps.signed_to_bytes(extra[..., band], bits, ReadOptions(), [])
    else:
        alpha = steps.alpha_to_bytes(extra[..., band], bits, options)
    return steps.over_white(pixels, alpha, notes, premultiplied=meanings[band] == EXTRASAMPLE.ASSOCALPHA)
