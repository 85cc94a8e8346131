"""`msdec.encode`."""

import os
import warnings
from dataclasses import dataclass, replace

import numpy as np

from msdec.encoder.quantise import level_table
from msdec.encoder.ycbcr import to_ycbcr
from msdec.entropy.coders import encode_pixels
from msdec.errors import ImageError, MsdecWarning, SettingsError, printable
from msdec.format.chroma import canvas_of
from msdec.format.container import write_stream
from msdec.format.header import Header, with_margin
from msdec.format.margin import FILLER
from msdec.format.settings import BITS, Bayer, Chroma, Coder, Layout, Quantiser, choose
from msdec.format.tables import newest_table
from msdec.images.dumps import checked_dump
from msdec.images.raster import Raster, ReadOptions
from msdec.images.reading import ImageLike, read_raster
from msdec.images.video import Matrix, span_of

DROPPED_METADATA = "EXIF, XMP or resolution was dropped; --metadata keeps them"
_NO_CHROMA = "a Bayer frame has one sample a pixel already, and no chroma to halve; leave out chroma (--chroma)"
_FEW_STEPS = 1.25  # the validation pictures, darkened to so narrow a span, are 1.5 dB behind JPEG of their size
_FEWEST_TO_JUDGE = 32 * 32  # pixels


@dataclass(frozen=True)
class Encoding:
    """Everything that decides an image's bytes."""

    quantiser: Quantiser
    coder: Coder
    chroma: Chroma | None
    reading: ReadOptions
    icc: bool = True
    metadata: bool = False

    def __post_init__(self) -> None:
        self.coder.check_covers(self.quantiser)
        dump = self.reading.dump
        is_ycbcr = dump is not None and dump.packing.is_ycbcr
        if self.reading.bayer and (self.chroma is Chroma.HALVED or is_ycbcr):
            raise SettingsError(_NO_CHROMA)
        if dump and is_ycbcr and self.chroma is Chroma.FULL:
            raise SettingsError(f"a dump of {dump.packing} is encoded as 4:2:0; leave out chroma (--chroma)")


def encode(
    image: ImageLike,
    bits: int = 3,
    block: int = 3,
    overflow: str = "carry",
    coder: str = "range",
    bayer: str | None = None,
    *,
    grey: bool = False,
    icc: bool = True,
    input_bits: int | None = None,
    max_pixels: int | None = None,
    metadata: bool = False,
    raw_size: tuple[int, int] | None = None,
    raw_packing: str | None = None,
    raw_stride: int | None = None,
    raw_video_range: bool = False,
    raw_rows: int | None = None,
    raw_matrix: str = "bt601",
    chroma: str | None = None,
    frame: int | None = None,
) -> bytes:
    """Encode an image as a `.msh` stream.

    Args:
        image: A path, an image file's bytes, a Pillow image, a uint8 array (H×W or H×W×3) or a uint8 tensor (C×H×W).
        bits: The quality: M, the bits kept of each pixel, 2 to 6. More is better, and larger.
        block: N, the side of the shift pattern, 2 to 4.
        overflow: "carry", "wrap", "clamp" or "subtract".
        coder: "range"; "ans", which is smaller and quicker to decode, for archives; "micro", which a microcontroller
            can make; or the paper's "golomb".
        bayer: "RGGB", "GRBG", "GBRG" or "BGGR", if the image is a single-channel mosaic. A raw file names its own.
        grey: Convert a colour image to grey.
        icc: Keep the image's ICC profile, or its gamma and chromaticities, in the stream.
        input_bits: How many bits of 16-bit samples are in use, such as 10 or 12.
        max_pixels: Refuse a larger image. By default 2²⁸.
        metadata: Keep EXIF, XMP and resolution too. EXIF can hold a location.
        raw_size: The width and height of a headerless sensor dump.
        raw_packing: Its samples: "raw8" (the default), or another of the packings in `docs/input.md`, such as
            "raw10", "rgb565" or "nv12". YCbCr is encoded as 4:2:0.
        raw_stride: Its bytes from one row to the next, if rows are padded.
        raw_video_range: Its luma runs from 16 to 235, and its chroma from 16 to 240.
        raw_rows: The rows that its first plane has, if its height is padded, as 1080 is to 1088.
        raw_matrix: "bt601" or "bt709": how its YCbCr, or that of a Y4M file, was made from RGB.
        chroma: "420" encodes a colour image as YCbCr with its colour at half the size, in about half the bytes. The
            default, "444", is RGB.
        frame: Its number among a camera's successive frames. The shift pattern moves by it, for a `SequenceDecoder`.

    Raises:
        SettingsError: A setting is impossible.
        ImageError: The image cannot be read.
        LimitError: It is too large.
    """
    quantiser = Quantiser.checked(bits, block, overflow)
    pattern = None if bayer is None else choose(Bayer, bayer, "bayer")
    sampling = None if chroma is None else choose(Chroma, str(chroma).replace(":", ""), "chroma")
    dump = checked_dump(raw_size, raw_packing, raw_stride, raw_rows, raw_video_range)
    matrix = choose(Matrix, str(raw_matrix).replace(".", ""), "raw_matrix")
    reading = ReadOptions(grey, pattern, input_bits, max_pixels, dump, matrix)
    encoding = Encoding(quantiser, choose(Coder, coder, "coder"), sampling, reading, icc, metadata)
    raster = read_raster(image, encoding.reading)
    for note in (*raster.notes, *hints_for(raster, encoding)):
        message = f"{image}: {note}" if isinstance(image, str | os.PathLike) else note
        warnings.warn(printable(message), MsdecWarning, stacklevel=2)
    return encode_raster(raster, encoding, frame)


def hints_for(raster: Raster, encoding: Encoding) -> list[str]:
    """Return the advice that a picture calls for, and that a run gives once."""
    planes, quantiser = np.atleast_3d(raster.pixels), encoding.quantiser
    if planes[..., 0].size < _FEWEST_TO_JUDGE:
        return list(raster.hints)
    span = 0
    for plane in np.moveaxis(planes, 2, 0):
        darkest, brightest = span_of(plane, 0.01)
        if (span := max(span, brightest - darkest)) > _FEW_STEPS * quantiser.step:
            return list(raster.hints)
    more_bits = "more --bits (bits=), or " * (quantiser.bits < BITS[-1])
    faint = (
        f"a dark or flat picture spans hardly one step of {quantiser.step} grey values, and comes out worse than JPEG; "
        f"use {more_bits}more gain in the camera"
    )
    return [*raster.hints, *[faint] * (span > 1)]  # a picture of one value has nothing to lose


def encode_raster(raster: Raster, encoding: Encoding, frame: int | None = None) -> bytes:
    height, width = raster.pixels.shape[:2]
    layout = _layout(raster, encoding)
    header = with_margin(new_header(width, height, layout, encoding.quantiser, encoding.coder), frame)
    top, left = header.margin or (0, 0)
    if layout is Layout.YCBCR420:
        luma, *chroma = (raster.pixels, *raster.chroma) if raster.chroma else to_ycbcr(raster.pixels)
        blue, red = (_after_margin(plane, top // 2, left // 2) for plane in chroma)
        planes = canvas_of(_after_margin(luma, top, left), blue, red, encoding.quantiser.block)
    else:
        planes = _after_margin(np.atleast_3d(raster.pixels).transpose(2, 0, 1), top, left)
    kept = raster.metadata if encoding.metadata else raster.metadata.without_records()
    kept = kept if encoding.icc else kept.without_colour_space()
    header = replace(header, icc=kept.icc, fields=kept.fields())
    return write_stream(header, encode_pixels(header, planes, level_table(encoding.quantiser)))


def _after_margin(planes: np.ndarray, top: int, left: int) -> np.ndarray:
    if top == left == 0:
        return planes
    return np.pad(planes, [*[(0, 0)] * (planes.ndim - 2), (top, 0), (left, 0)], constant_values=FILLER)


def _layout(raster: Raster, encoding: Encoding) -> Layout:
    bayer = encoding.reading.bayer or raster.bayer
    is_colour, halves = raster.pixels.ndim == 3, encoding.chroma is Chroma.HALVED
    if raster.chroma or (is_colour and halves):
        return Layout.YCBCR420
    if bayer is None:
        return Layout.RGB if is_colour else Layout.GREY
    if halves:
        raise ImageError(_NO_CHROMA)
    if is_colour:
        raise ImageError(
            "a Bayer frame has one channel, and this image has three; leave out bayer, or add grey (--grey)"
        )
    return Layout(bayer)


def new_header(width: int, height: int, layout: Layout, quantiser: Quantiser, coder: Coder) -> Header:
    coder.check_covers(quantiser)
    return Header(
        width=width,
        height=height,
        layout=layout,
        bits=quantiser.bits,
        block=quantiser.block,
        overflow=quantiser.overflow,
        coder=coder,
        table=newest_table(coder),
    )
