"""Recognising an image file by its content, and handing it to its reader. Readers are imported when needed."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from importlib import import_module
from pathlib import PurePosixPath
from typing import IO, Any

from msdec.errors import ImageError, LimitError, MsdecError, describe
from msdec.extras import require
from msdec.files.images.pillow import from_pillow
from msdec.files.images.pillow_limits import limited
from msdec.files.images.raster import Raster, ReadOptions
from msdec.format.header import MAGIC
from msdec.format.limits import check_size


class Kind(StrEnum):
    PNG = "PNG"
    JPEG = "JPEG"
    TIFF = "TIFF"
    GIF = "GIF"
    WEBP = "WEBP"
    BMP = "BMP"
    PNM = "PPM"
    AVIF = "AVIF"
    HEIC = "HEIC"
    CAMERA = "camera's raw"
    NPY = "NumPy"
    DUMP = "dump"
    # These are recognised only to be refused.
    JPEG_XL = "JPEG XL"
    JPEG_2000 = "JPEG 2000"
    PSD = "Photoshop"
    QOI = "QOI"


SNIFF_BYTES = 64
# The first that matches counts. Short signatures are checked further, to spare text.
_SIGNATURES = {
    Kind.PNG: rb"\x89PNG\r\n\x1a\n",
    Kind.JPEG: rb"\xff\xd8\xff",
    Kind.CAMERA: (
        rb"II\*\0.{4}CR\x02|II.{4}HEAPCCDR|.{4}ftypcrx "  # Canon
        rb"|II\*\0.{4}IIII|IIR[OS]\x08\0|MMOR\0\0|IIU\0|FUJIFILMCCD|\0MRM"
    ),
    Kind.TIFF: rb"II[*+]\0|MM\0[*+]|II\0\*|MM\*\0",
    Kind.GIF: rb"GIF8[79]a",
    Kind.WEBP: rb"RIFF.{4}WEBP",
    Kind.BMP: rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0",
    Kind.PNM: rb"P[1-6f](\s+\d+\s+(\d|#|$)|\s*#|\s+\d*\s*$|\s+\d+\s*#)",
    Kind.AVIF: rb".{4}ftyp(avi[fs]|m[is]f1(.{4})+avi[fs])",
    Kind.HEIC: rb".{4}ftyp(hei[cxms]|hev[cxms]|m[is]f1)",
    Kind.NPY: rb"\x93NUMPY",
    Kind.JPEG_XL: rb"\0\0\0\x0cJXL ",
    Kind.JPEG_2000: rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51",
    Kind.PSD: rb"8BPS\0[\x01\x02]",
    Kind.QOI: rb"qoif\0",
}
_PILLOW_READERS = {
    Kind.PNG: "Png",
    Kind.JPEG: "Jpeg",
    Kind.GIF: "Gif",
    Kind.WEBP: "WebP",
    Kind.BMP: "Bmp",
    Kind.PNM: "Ppm",
}
_UNREAD = (Kind.JPEG_XL, Kind.JPEG_2000, Kind.PSD, Kind.QOI)

_CAMERA_SUFFIXES = frozenset(
    {".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dcr", ".erf", ".iiq", ".kdc", ".mef", ".mos", ".mrw", ".nef", ".nrw"}
    | {".orf", ".pef", ".raf", ".rw2", ".rwl", ".sr2", ".srf", ".srw"}
)
_DUMP_SUFFIXES = frozenset({".raw", ".bin", ".dump", ".raw8", ".raw10", ".raw12", ".raw16"})
IMAGE_SUFFIXES = _CAMERA_SUFFIXES | frozenset(
    {".png", ".apng", ".jpg", ".jpeg", ".jpe", ".jfif", ".tif", ".tiff", ".bmp", ".webp", ".gif"}
    | {".pnm", ".pbm", ".pgm", ".ppm", ".avif", ".heic", ".heif", ".hif", ".dng", ".jxl"}
)


def _kind_of(start: bytes) -> Kind | None:
    return next(
        (kind for kind, signature in _SIGNATURES.items() if re.match(signature, start[:SNIFF_BYTES], re.S)), None
    )


def is_image(start: bytes) -> bool:
    """Whether a file that starts with these bytes is a picture. An array may be a label, so it does not count."""
    return _kind_of(start) not in (None, Kind.NPY)


def takes_suffix(suffix: str, is_included: bool, options: ReadOptions) -> bool:
    """Whether a member is a picture by its name. `is_included` says that a glob asked for it."""
    if options.dump and (is_included or suffix in _DUMP_SUFFIXES):
        return True
    return suffix in IMAGE_SUFFIXES or (is_included and suffix == ".npy")


def claimed_samples(data: bytes, options: ReadOptions) -> int:
    """About how large a file's picture is, from its header alone; 0 if it is unreadable or over the limit."""
    kind = _kind_of(data)
    try:
        with limited(options.max_pixels):
            if kind is Kind.TIFF:
                from msdec.files.images.tiff import claimed_tiff_samples

                return claimed_tiff_samples(io.BytesIO(data), options.max_pixels)
            if kind not in (*_PILLOW_READERS, Kind.AVIF, Kind.HEIC):
                return len(data)
            width, height = _pillow_reader(kind)(io.BytesIO(data)).size
            check_size(width, height, options.max_pixels)
            return width * height
    except Exception:  # reading it in earnest will say why
        return 0


def read_image_file(file: IO[bytes], options: ReadOptions, name: str = "") -> Raster:
    """Read a seekable file. Its name counts only where its content cannot tell: for a dump, and a camera's TIFF."""
    start, suffix = file.read(SNIFF_BYTES), PurePosixPath(name).suffix.lower()
    kind = _kind_of(start)
    if options.dump and not (kind and suffix in {*IMAGE_SUFFIXES, ".npy"}):
        kind = Kind.DUMP
    elif suffix in _CAMERA_SUFFIXES and kind in (None, Kind.TIFF):
        kind = Kind.CAMERA
    elif start.startswith(b"\xff\x0a") and suffix == ".jxl":
        kind = Kind.JPEG_XL
    if kind is None:
        raise ImageError(_why_unknown(start))
    if kind in _UNREAD:
        raise ImageError(
            f"{kind} is not read; convert it first, as with `magick FILE out.png`, or copy it with --exclude"
        )
    file.seek(0)
    with reading_as(kind, options):
        return _read(kind, file, options)


def _why_unknown(start: bytes) -> str:
    if not start:
        return "the file is empty"
    if start.startswith(MAGIC):
        return "this is a .msh stream already; `msdec decode` turns it into an image"
    return (
        "not a PNG, JPEG, TIFF, DNG, AVIF, HEIC, BMP, PNM, WebP or GIF image; "
        "convert it first, or for a headerless dump, give --raw-size and --raw-packing"
    )


@contextmanager
def reading_as(kind: str, options: ReadOptions) -> Iterator[None]:
    """Apply the limits, and give any failure a message."""
    try:
        with limited(options.max_pixels):
            yield
    except MsdecError:
        raise
    except MemoryError:
        raise LimitError("there is not enough memory for it") from None
    except Exception as error:  # parsers raise almost anything on a malformed file
        raise ImageError(f"cannot read this {kind} file: {describe(error)}") from error


def _read(kind: Kind, file: IO[bytes], options: ReadOptions) -> Raster:
    own_readers = {
        Kind.JPEG: ("jpeg", "read_jpeg"),
        Kind.TIFF: ("tiff", "read_tiff"),
        Kind.CAMERA: ("camera", "read_camera_file"),
        Kind.NPY: ("arrays", "read_npy"),
        Kind.DUMP: ("dumps", "read_dump"),
    }
    if kind not in own_readers:
        return from_pillow(_pillow_reader(kind)(file), options)
    module, function = own_readers[kind]
    return getattr(import_module(f"msdec.files.images.{module}"), function)(file, options)


def _pillow_reader(kind: Any) -> Any:
    if kind is Kind.HEIC:
        require("heic", "pillow_heif", needer="HEIC", error=ImageError)
        return import_module("pillow_heif").HeifImageFile
    if kind is Kind.AVIF:
        plugin = import_module("PIL.AvifImagePlugin")
        if not plugin.SUPPORTED:
            raise ImageError("this build of Pillow lacks AVIF; run: pip install --upgrade --only-binary :all: pillow")
        return plugin.AvifImageFile
    name = _PILLOW_READERS[kind]
    return getattr(import_module(f"PIL.{name}ImagePlugin"), f"{name}ImageFile")
