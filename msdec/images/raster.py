"""What every reader is asked, and what it gives."""

from dataclasses import dataclass, field

import numpy as np

from msdec.errors import SettingsError
from msdec.format.limits import pixel_limit
from msdec.format.settings import Bayer, whole_number
from msdec.images.metadata import Metadata
from msdec.images.packings import Dump
from msdec.images.video import Matrix

FIRST_FRAME_ONLY = "it holds several frames, and only the first is encoded; --sequence takes them all"


@dataclass(frozen=True)
class ReadOptions:
    """How to read an image.

    Attributes:
        bayer: The images are mosaics of this pattern. EXIF orientation is then ignored, since it would change that.
        input_bits: How many bits of 16-bit samples are in use.
        matrix: That of YCbCr in a dump or in Y4M, neither of which names it.
    """

    grey: bool = False
    bayer: Bayer | None = None
    input_bits: int | None = None
    max_pixels: int | None = None
    dump: Dump | None = None
    matrix: Matrix = Matrix.BT601

    def __post_init__(self) -> None:
        pixel_limit(self.max_pixels)
        if self.input_bits is not None:
            whole_number(self.input_bits, range(8, 17), "input_bits")
        if self.matrix is not Matrix.BT601 and self.dump and not self.dump.packing.is_ycbcr:
            raise SettingsError(f"raw_matrix (--raw-matrix) is for YCbCr, not for {self.dump.packing}")


@dataclass(frozen=True)
class Raster:
    """A picture as it was read.

    Attributes:
        pixels: uint8 of shape (H, W) or (H, W, 3).
        notes: What a user should be told about it.
        hints: Advice that a run gives only once.
        bayer: Its pattern, if the file says that it is a mosaic.
        chroma: Cb and Cr at half the size, if the file has those. `pixels` is then the luma.
    """

    pixels: np.ndarray
    metadata: Metadata = field(default_factory=Metadata)
    notes: tuple[str, ...] = ()
    bayer: Bayer | None = None
    chroma: tuple[np.ndarray, np.ndarray] | None = None
    hints: tuple[str, ...] = ()
