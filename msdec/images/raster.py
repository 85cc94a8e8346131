"""What every reader is asked, and what it gives."""

from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from msdec.format.limits import pixel_limit
from msdec.format.settings import Bayer, whole_number
from msdec.images.metadata import Metadata


class Packing(StrEnum):
    """How a headerless dump stores its samples."""

    RAW8 = "raw8"
    RAW10 = "raw10"
    RAW12 = "raw12"
    RAW16 = "raw16"
    RAW16BE = "raw16be"
    I420 = "i420"
    NV12 = "nv12"
    YUYV = "yuyv"

    @property
    def is_ycbcr(self) -> bool:
        return self in (Packing.I420, Packing.NV12, Packing.YUYV)


@dataclass(frozen=True)
class Dump:
    """What a headerless dump cannot say of itself. `stride` is the bytes from row to row, if rows are padded."""

    width: int
    height: int
    packing: Packing
    stride: int | None = None
    has_video_range: bool = False


@dataclass(frozen=True)
class ReadOptions:
    """How to read an image.

    Attributes:
        upright: Apply the EXIF orientation. Not for Bayer frames, whose pattern it would change.
        input_bits: How many bits of 16-bit samples are in use.
    """

    grey: bool = False
    upright: bool = True
    input_bits: int | None = None
    max_pixels: int | None = None
    dump: Dump | None = None

    def __post_init__(self) -> None:
        pixel_limit(self.max_pixels)
        if self.input_bits is not None:
            whole_number(self.input_bits, range(8, 17), "input_bits")


@dataclass(frozen=True)
class Raster:
    """A picture as it was read.

    Attributes:
        pixels: uint8 of shape (H, W) or (H, W, 3).
        notes: What a user should be told about it.
        bayer: Its pattern, if the file says that it is a mosaic.
        chroma: Cb and Cr at half the size, if the file has those. `pixels` is then the luma.
    """

    pixels: np.ndarray
    metadata: Metadata = field(default_factory=Metadata)
    notes: tuple[str, ...] = ()
    bayer: Bayer | None = None
    chroma: tuple[np.ndarray, np.ndarray] | None = None
