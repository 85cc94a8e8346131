"""`msdec.encode`."""

import os
import warnings
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from msdec.encoder.quantise import level_table
from msdec.entropy.coders import encode_subimage
from msdec.entropy.subimages import Subimages
from msdec.errors import ImageError, MsdecWarning
from msdec.files.conversion import Picture, ReadOptions
from msdec.files.picture import ImageLike, read_picture
from msdec.format.container import write_stream
from msdec.format.header import Header, quantiser_of
from msdec.format.settings import Bayer, Coder, Layout, Quantiser, choose
from msdec.format.tables import newest_table


@dataclass(frozen=True)
class Encoding:
    """Everything that decides an image's bytes."""

    quantiser: Quantiser = Quantiser()  # noqa: RUF009
    coder: Coder = Coder.RANGE
    bayer: Bayer | None = None
    icc: bool = True
    reading: ReadOptions = ReadOptions()  # noqa: RUF009

    @classmethod
    def checked(
        cls,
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
    ) -> Self:
        """Build from the arguments of `encode`."""
        return cls(
            Quantiser.checked(bits, block, overflow),
            choose(Coder, coder, "coder"),
            None if bayer is None else choose(Bayer, bayer, "bayer"),
            icc,
            ReadOptions(grey, bayer is None, input_bits, max_pixels),
        )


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
) -> bytes:
    """Encode an image as a `.msh` stream.

    Args:
        image: A path, an image file's bytes, a Pillow image, a uint8 array (H×W or H×W×3) or a uint8 tensor (C×H×W).
        bits: M, the bits kept of each pixel, 2 to 6.
        block: N, the side of the shift pattern, 2 to 4.
        overflow: "carry", "wrap", "clamp" or "subtract".
        coder: "range", or the paper's "golomb".
        bayer: "RGGB", "GRBG", "GBRG" or "BGGR", if the image is a single-channel mosaic.
        grey: Convert a colour image to grey.
        icc: Keep the image's ICC profile in the stream.
        input_bits: How many bits of 16-bit single-channel samples are in use, such as 10 or 12.
        max_pixels: Refuse a larger image. By default 2²⁸.

    Raises:
        SettingsError: A setting is impossible.
        ImageError: The image cannot be read.
        LimitError: It is too large.
    """
    encoding = Encoding.checked(
        bits, block, overflow, coder, bayer, grey=grey, icc=icc, input_bits=input_bits, max_pixels=max_pixels
    )
    picture = read_picture(image, encoding.reading)
    for note in picture.notes:
        warnings.warn(f"{image}: {note}" if isinstance(image, str | os.PathLike) else note, MsdecWarning, stacklevel=2)
    return encode_picture(picture, encoding)


def encode_picture(picture: Picture, encoding: Encoding) -> bytes:
    planes = np.atleast_3d(picture.pixels).transpose(2, 0, 1)
    if encoding.bayer and len(planes) == 3:
        raise ImageError(
            "a Bayer frame has one channel, and this image has three; leave out bayer, or add grey (--grey)"
        )
    layout = Layout(encoding.bayer) if encoding.bayer else Layout.RGB if len(planes) == 3 else Layout.GREY
    header = new_header(planes.shape[2], planes.shape[1], layout, encoding.quantiser, encoding.coder)
    frame = quantise_frame(planes, replace(header, icc=picture.icc) if encoding.icc else header)
    return encode_levels(frame, encoding.quantiser.subimages)


def quantise_frame(planes: np.ndarray, header: Header) -> Subimages:
    """The levels of a uint8 (C, H, W) picture."""
    frame = Subimages(header)
    for subimage, table in enumerate(level_table(quantiser_of(header))):
        for samples, pixels in zip(frame.samples(subimage), frame.pixels(planes, subimage), strict=True):
            samples[...] = table.take(pixels)
    return frame


def new_header(width: int, height: int, layout: Layout, quantiser: Quantiser, coder: Coder) -> Header:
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


def encode_levels(frame: Subimages, count: int) -> bytes:
    """The stream of the first `count` subimages."""
    return write_stream(frame.header, [encode_subimage(frame, subimage) for subimage in range(count)])
