"""Recognising an image file by its content, and handing it to its reader. Readers are imported when needed."""

import io
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from importlib import import_module
from pathlib import PurePosixPath
from typing import IO, Any

from PIL import Image

from msdec.errors import ImageError, LimitError, MsdecError, NoMemoryError, describe
from msdec.extras import require
from msdec.format.header import MAGIC
from msdec.format.limits import check_size
from msdec.images.packings import DUMP_SUFFIXES
from msdec.images.pillow import from_pillow
from msdec.images.raster import Raster, ReadOptions


class FileKind(StrEnum):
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
    Y4M = "Y4M"
    DUMP = "dump"
    # These are recognised only to be refused.
    JPEG_XL = "JPEG XL"
    JPEG_2000 = "JPEG 2000"
    PSD = "Photoshop"
    QOI = "QOI"


SNIFF_BYTES = 64
NOT_A_DUMP = "has a shape of its own; leave out raw_size (--raw-size), or give a dump's bytes, as from `.tobytes()`"
# The first that matches counts. Short signatures are checked further, to spare text.
_SIGNATURES = {
    FileKind.PNG: rb"\x89PNG\r\n\x1a\n",
    FileKind.JPEG: rb"\xff\xd8\xff",
    FileKind.CAMERA: (
        rb"II\*\0.{4}CR\x02|II.{4}HEAPCCDR|.{4}ftypcrx "  # Canon
        rb"|II\*\0.{4}IIII|IIR[OS]\x08\0|MMOR\0\0|IIU\0|FUJIFILMCCD|\0MRM"
    ),
    FileKind.TIFF: rb"II[*+]\0|MM\0[*+]|II\0\*|MM\*\0",
    FileKind.GIF: rb"GIF8[79]a",
    FileKind.WEBP: rb"RIFF.{4}WEBP",
    FileKind.BMP: rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0",
    FileKind.PNM: rb"P[1-6f](\s+\d+\s+(\d|#|$)|\s*#|\s+\d*\s*$|\s+\d+\s*#)",
    FileKind.AVIF: rb".{4}ftyp(avi[fs]|m[is]f1(.{4})+avi[fs])",
    FileKind.HEIC: rb".{4}ftyp(hei[cxms]|hev[cxms]|m[is]f1)",
    FileKind.NPY: rb"\x93NUMPY",
    FileKind.Y4M: rb"YUV4MPEG2 ",
    FileKind.JPEG_XL: rb"\0\0\0\x0cJXL ",
    FileKind.JPEG_2000: rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51",
    FileKind.PSD: rb"8BPS\0[\x01\x02]",
    FileKind.QOI: rb"qoif\0",
}
_PILLOW_READERS = {
    FileKind.PNG: "Png",
    FileKind.JPEG: "Jpeg",
    FileKind.GIF: "Gif",
    FileKind.WEBP: "WebP",
    FileKind.BMP: "Bmp",
    FileKind.PNM: "Ppm",
}
_SIZE_AT = {FileKind.PNG: ">16xII", FileKind.GIF: "<6xHH"}  # opening these may inflate text, or fill a frame
_UNREAD = (FileKind.JPEG_XL, FileKind.JPEG_2000, FileKind.PSD, FileKind.QOI)

_CAMERA_SUFFIXES = frozenset(
    {".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dcr", ".erf", ".iiq", ".kdc", ".mef", ".mos", ".mrw", ".nef", ".nrw"}
    | {".orf", ".pef", ".raf", ".rw2", ".rwl", ".sr2", ".srf", ".srw"}
)
IMAGE_SUFFIXES = _CAMERA_SUFFIXES | frozenset(
    {".png", ".apng", ".jpg", ".jpeg", ".jpe", ".jfif", ".tif", ".tiff", ".bmp", ".webp", ".gif"}
    | {".pnm", ".pbm", ".pgm", ".ppm", ".avif", ".heic", ".heif", ".hif", ".dng", ".jxl", ".y4m"}
)


def _kind_of(start: bytes) -> FileKind | None:
    return next(
        (kind for kind, signature in _SIGNATURES.items() if re.match(signature, start[:SNIFF_BYTES], re.S)), None
    )


def is_image(start: bytes) -> bool:
    """Say whether a file that starts with these bytes is a picture. An array may be a label, so it is none."""
    return _kind_of(start) not in (None, FileKind.NPY)


def is_dump(start: bytes, suffix: str) -> bool:
    """Say whether a file is a dump, in a run that reads dumps. One may happen to start as a picture does."""
    return not (_kind_of(start) and suffix in IMAGE_SUFFIXES)


def takes_suffix(suffix: str, is_included: bool, options: ReadOptions) -> bool:
    """Say whether a member is a picture by its name. `is_included` says that a glob asked for it."""
    if options.dump and (is_included or suffix in DUMP_SUFFIXES):
        return True
    return suffix in IMAGE_SUFFIXES or (is_included and suffix == ".npy")


def claimed_samples(data: bytes, options: ReadOptions) -> int:
    """Estimate the size of a file's picture from its header alone; 0 if it is unreadable or over the limit."""
    kind = _kind_of(data)
    try:
        if kind is FileKind.TIFF:
            from msdec.images.tiff import claimed_tiff_samples

            return claimed_tiff_samples(io.BytesIO(data), options.max_pixels)
        if kind not in (*_PILLOW_READERS, FileKind.AVIF, FileKind.HEIC):
            return len(data)
        if kind in _SIZE_AT:
            width, height = struct.unpack_from(_SIZE_AT[kind], data)
        elif kind is FileKind.WEBP:
            width, height = import_module("msdec.images.webp").webp_size(data)
        else:
            width, height = _pillow_reader(kind)(io.BytesIO(data)).size
        check_size(width, height, options.max_pixels)
        return width * height
    except Exception:  # reading it in earnest will say why
        return 0


def read_image_file(file: IO[bytes], options: ReadOptions, name: str = "") -> Raster:
    """Read a seekable file. Its name counts only where its content cannot tell: for a dump, and a camera's TIFF."""
    start, suffix = file.read(SNIFF_BYTES), PurePosixPath(name).suffix.lower()
    kind = _kind_of(start)
    if options.dump and kind is FileKind.NPY and suffix == ".npy":
        raise ImageError(f"a .npy file {NOT_A_DUMP}")
    if options.dump and is_dump(start, suffix):
        kind = FileKind.DUMP
    elif suffix in _CAMERA_SUFFIXES and kind in (None, FileKind.TIFF):
        kind = FileKind.CAMERA
    elif start.startswith(b"\xff\x0a") and suffix == ".jxl":
        kind = FileKind.JPEG_XL
    if kind is None:
        raise ImageError(_why_unknown(start))
    if kind in _UNREAD:
        raise ImageError(
            f"{kind} is not read; convert it first, as with `magick FILE out.png`, or copy it with --exclude"
        )
    file.seek(0)
    with reading_as(kind):
        if kind is FileKind.DUMP:
            return import_module("msdec.images.dumps").read_dump(file, options, name)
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
def reading_as(kind: str) -> Iterator[None]:
    """Give any failure a message."""
    try:
        yield
    except MsdecError:
        raise
    except Image.DecompressionBombError as error:  # its reader of GIF has a limit of its own, for frames that it clears
        raise LimitError(f"{error} If you trust it, convert it to PNG, or raise PIL.Image.MAX_IMAGE_PIXELS") from None
    except MemoryError:
        raise NoMemoryError("there is not enough memory for it") from None
    except Exception as error:  # parsers raise almost anything on a malformed file
        raise ImageError(f"cannot read this {kind} file: {describe(error)}") from error


def _read(kind: FileKind, file: IO[bytes], options: ReadOptions) -> Raster:
    if kind is FileKind.GIF:
        width, height = struct.unpack(_SIZE_AT[kind], file.read(10))
        check_size(width, height, options.max_pixels)
        file.seek(0)
    own_readers = {
        FileKind.PNG: ("png", "read_png"),
        FileKind.WEBP: ("webp", "read_webp"),
        FileKind.JPEG: ("jpeg", "read_jpeg"),
        FileKind.TIFF: ("tiff", "read_tiff"),
        FileKind.CAMERA: ("camera", "read_camera_file"),
        FileKind.NPY: ("arrays", "read_npy"),
        FileKind.Y4M: ("y4m", "read_y4m"),
    }
    if kind not in own_readers:
        return from_pillow(_pillow_reader(kind)(file), options)
    module, function = own_readers[kind]
    return getattr(import_module(f"msdec.images.{module}"), function)(file, options)


def _pillow_reader(kind: Any) -> Any:
    if kind is FileKind.HEIC:
        require("heic", "pillow_heif", needer="HEIC", error=ImageError)
        return import_module("pillow_heif").HeifImageFile
    if kind is FileKind.AVIF:
        plugin = import_module("PIL.AvifImagePlugin")
        if not plugin.SUPPORTED:
            raise ImageError("this build of Pillow lacks AVIF; run: pip install --upgrade --only-binary :all: pillow")
        return plugin.AvifImageFile
    name = _PILLOW_READERS[kind]
    return getattr(import_module(f"PIL.{name}ImagePlugin"), f"{name}ImageFile")
