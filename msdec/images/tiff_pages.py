"""Opening a TIFF with tifffile, and getting a page's samples within the limits."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import islice
from typing import IO, Any

import numpy as np
import tifffile
from PIL import ExifTags, Image

from msdec.errors import ImageError, LimitError
from msdec.format.limits import check_size, pixel_limit
from msdec.images.jpeg import claimed_jpeg_samples
from msdec.images.metadata import Metadata, descriptive_part
from msdec.images.samples import FLOAT_REFUSAL, WIDE_REFUSAL

Page = Any  # a `tifffile.TiffPage`, whose attributes hold whatever a file put there

_TAG = ExifTags.Base
_MOST_PAGES = 16  # that are searched for a picture behind its previews
_MOST_BYTES_PER_PIXEL = 8  # four samples of 16 bits; more bands need a smaller picture
_ALWAYS_ALLOWED = 1 << 26  # bytes
_JPEG = (7, 34892)

_complaints: ContextVar[list[str]] = ContextVar("complaints")  # of tifffile, about the file that is open


def _keep_complaint(record: logging.LogRecord) -> bool:
    """In the log, it would name no file."""
    complaints = _complaints.get(None)
    if complaints is not None and record.levelno >= logging.WARNING:
        complaints.append(record.getMessage())
    return complaints is None


logging.getLogger("tifffile").addFilter(_keep_complaint)


@contextmanager
def open_tiff(file: IO[bytes]) -> Iterator[Any]:
    token = _complaints.set([])
    try:
        file.seek(0)
        with tifffile.TiffFile(file, name="image.tif", is_lsm=False, is_ndpi=False, is_scanimage=False) as tiff:
            yield tiff
    finally:
        _complaints.reset(token)


def first_pages(tiff: Any) -> list[Page]:
    """The first few, each followed by its sub-directories. One that cannot be read ends the list."""
    pages = [tiff.pages.first]
    with suppress(Exception):
        pages += islice(pages[0].pages or (), _MOST_PAGES)
        for page in islice(tiff.pages, 1, _MOST_PAGES):
            pages += [page, *islice(page.pages or (), _MOST_PAGES)]
    return pages


def tag_numbers(page: Page, code: int, default: Any = ()) -> np.ndarray:
    """A tag's values as floats, whatever their type."""
    tag = page.tags.get(code)
    if tag is None:
        return np.array(default, float).ravel()
    values = np.array(list(tag.value) if isinstance(tag.value, bytes) else tag.value, float).ravel()
    if tag.dtype not in (tifffile.DATATYPE.RATIONAL, tifffile.DATATYPE.SRATIONAL):
        return values
    return np.divide(values[::2], values[1::2], out=np.zeros(len(values) // 2), where=values[1::2] != 0)


def check_page(page: Page, max_pixels: int | None) -> None:
    """Refuse, from its tags alone, a page that is too large or has samples of no agreed range."""
    if not (page.imagewidth and page.imagelength):
        raise ImageError(f"the image has no pixels: it is {page.imagewidth}×{page.imagelength}")
    check_size(page.imagewidth, page.imagelength, max_pixels)
    if page.sampleformat in (3, 5, 6):
        raise ImageError(FLOAT_REFUSAL)
    if np.max(page.bitspersample) > 16:
        raise ImageError(WIDE_REFUSAL)
    most = max(_MOST_BYTES_PER_PIXEL * pixel_limit(max_pixels), _ALWAYS_ALLOWED)
    if (size := _bytes_of(page, page.shaped)) > most:
        raise LimitError(f"its bands come to {size:,} bytes, over the limit of {most:,}; save only those that you need")
    if _bytes_of(page, page.chunks) > max(4 * size, _ALWAYS_ALLOWED):
        raise LimitError("its tiles are far larger than its picture")


def _bytes_of(page: Page, shape: tuple[int, ...]) -> int:
    return math.prod(shape) * (1 if np.max(page.bitspersample) <= 8 else 2)


def page_samples(page: Page, notes: list[str]) -> np.ndarray:
    """Shape (H, W, bands), of a page that has passed `check_page`."""
    _check_segments(page, notes)
    planes, depth, height, width, interleaved = page.shaped
    complaints = _complaints.get([])
    complaints.clear()
    samples = page.asarray(squeeze=False, maxworkers=1)
    if complaints:  # newer versions fill in what they cannot decode, and only log that
        raise ImageError(f"cannot read this TIFF file: {complaints[0]}")
    if depth > 1:
        notes.append(f"the picture is a volume of {depth} slices; only the first is encoded")
    samples = np.moveaxis(samples[:, 0], 0, -1).reshape(height, width, planes * interleaved)
    return samples.view(np.uint8) if samples.dtype == bool else samples


def _check_segments(page: Page, notes: list[str]) -> None:
    """tifffile would fill in what is missing, let a JPEG decide its own size, and crash on some damaged LZW."""
    file = page.parent.filehandle
    segments = list(zip(page.dataoffsets, page.databytecounts, strict=False))
    present = [(start, length) for start, length in segments if start and length]
    is_compressed = page.compression != 1
    if (
        not present
        or len(segments) < math.prod(page.chunked)
        or any(start + length * is_compressed > file.size for start, length in present)
    ):
        raise ImageError("cannot read this TIFF file: it is cut, or lacks some of its strips or tiles")
    if not is_compressed and _is_cut(page, segments, file.size):
        raise ImageError("cannot read this TIFF file: it is cut, or a strip or tile is shorter than its pixels")
    if len(present) < len(segments):
        notes.append(f"{len(segments) - len(present)} of its strips or tiles are empty, and were filled in")
    for start, length in present if page.compression in _JPEG else ():
        file.seek(start)
        if claimed_jpeg_samples(file.read(length)) > max(4 * math.prod(page.chunks), 1 << 16):
            raise LimitError("a JPEG inside it claims to be far larger than its tile")
    if page.compression == tifffile.COMPRESSION.LZW:
        from msdec.images.lzw import is_safe_lzw

        for start, length in present:
            file.seek(start)
            if not is_safe_lzw(file.read(length), reversed_bits=page.fillorder == 2):
                raise ImageError("cannot read this TIFF file: its LZW data is damaged")


def _is_cut(page: Page, segments: list[tuple[int, int]], size: int) -> bool:
    """Whether uncompressed pixels would lie beyond the file. Writers often state a strip's length wrongly."""
    planes, depth, height, width, interleaved = page.shaped
    rows, columns = (page.tiledepth * page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, width)
    bits = columns * (sum(page.bitspersample) if np.ndim(page.bitspersample) else interleaved * page.bitspersample)
    if page.photometric == tifffile.PHOTOMETRIC.YCBCR:  # which may be subsampled, and which libtiff checks
        return False
    per_plane = max(len(segments) // (planes * depth), 1)
    for index, (start, length) in enumerate(segments):
        own_rows = rows if page.is_tiled else min(rows, height - index % per_plane * rows)
        if start and length and start + own_rows * -(-bits // 8) > size:
            return True
    return False


def orientation_of(page: Page) -> int:
    value = page.tags.valueof(_TAG.Orientation)
    return int(value) if isinstance(value, int) else 1


def page_metadata(page: Page, file: IO[bytes]) -> Metadata:
    icc, xmp = page.tags.valueof(_TAG.InterColorProfile), page.tags.valueof(_TAG.XMLPacket)
    try:
        colours = (*tag_numbers(page, _TAG.WhitePoint), *tag_numbers(page, _TAG.PrimaryChromaticities))
        per_inch = {2: 1, 3: 2.54}.get(page.tags.valueof(_TAG.ResolutionUnit, 2), 0)
        resolution = tuple(per_inch * tag_numbers(page, code, 0)[0] for code in (_TAG.XResolution, _TAG.YResolution))
    except (ValueError, TypeError, IndexError):  # which is no reason to refuse the pixels
        colours, resolution = (), (0,)
    return Metadata(
        icc=icc if isinstance(icc, bytes) else None,
        chromaticities=colours if len(colours) == 8 and not icc else None,
        exif=_exif(page, file),
        xmp=xmp.encode() if isinstance(xmp, str) else xmp if isinstance(xmp, bytes) else None,
        resolution=resolution if min(resolution) > 0 else None,
    )


def _exif(page: Page, file: IO[bytes]) -> bytes | None:
    """A TIFF's EXIF is among its own tags. What a writer says of itself is not worth a block alone."""
    telling = (_TAG.Make, _TAG.Model, _TAG.DateTime, _TAG.Artist, _TAG.Copyright, _TAG.ExifOffset, _TAG.GPSInfo)
    if not (any(code in page.tags for code in telling) or (page.description and not page.is_shaped)):
        return None
    exif = Image.Exif()
    exif.bigtiff, exif.endian = page.parent.is_bigtiff, page.parent.byteorder
    try:
        exif.load_from_fp(file, page.offset)
        return descriptive_part(exif).tobytes().removeprefix(b"Exif\0\0")
    except Exception:  # broken EXIF is common, and no reason to refuse the pixels
        return None
