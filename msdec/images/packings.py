"""The ways in which a headerless dump can store its samples. Everything that names them reads this one table."""

from dataclasses import dataclass
from enum import Enum, StrEnum, auto
from typing import NamedTuple, Self


class Family(Enum):
    SAMPLES = auto()  # one for each pixel: grey, or a mosaic
    RGB = auto()
    PLANAR = auto()  # 4:2:0, with a plane each for Y, Cb and Cr
    SEMI_PLANAR = auto()  # 4:2:0, with one plane for both Cb and Cr
    INTERLEAVED = auto()  # 4:2:2, in one plane


class Packing(StrEnum):
    """How a dump stores its samples. A dump's name may end in its packing, as `frame.nv12` does.

    Attributes:
        pixels: How many make a group in the first plane. `size` is its bytes.
        order: Of the bytes in a word, as NumPy writes it; or of Y, Cb (u) and Cr (v).
    """

    RAW8 = "raw8", Family.SAMPLES, 1, 1
    RAW10 = "raw10", Family.SAMPLES, 4, 5  # MIPI CSI-2: the high bytes, and then a byte with all their low bits
    RAW12 = "raw12", Family.SAMPLES, 2, 3
    RAW16 = "raw16", Family.SAMPLES, 1, 2, "<"
    RAW16BE = "raw16be", Family.SAMPLES, 1, 2, ">"
    RGB565 = "rgb565", Family.RGB, 1, 2, "<"
    RGB565BE = "rgb565be", Family.RGB, 1, 2, ">"
    I420 = "i420", Family.PLANAR, 1, 1, "uv"
    NV12 = "nv12", Family.SEMI_PLANAR, 1, 1, "uv"
    NV21 = "nv21", Family.SEMI_PLANAR, 1, 1, "vu"
    YUYV = "yuyv", Family.INTERLEAVED, 2, 4, "yuyv"
    UYVY = "uyvy", Family.INTERLEAVED, 2, 4, "uyvy"

    family: Family
    pixels: int
    size: int
    order: str

    def __new__(
        cls, name: str, family: Family = Family.SAMPLES, pixels: int = 1, size: int = 1, order: str = ""
    ) -> Self:
        packing = str.__new__(cls, name)
        packing._value_, packing.family, packing.order = name, family, order
        packing.pixels, packing.size = pixels, size
        return packing

    @property
    def is_ycbcr(self) -> bool:
        return self.family not in (Family.SAMPLES, Family.RGB)

    @property
    def twin(self) -> "Packing | None":
        """The packing that differs from it only in its order."""
        alike = (it for it in Packing if (it.family, it.pixels, it.size) == (self.family, self.pixels, self.size))
        return next((it for it in alike if it is not self), None)

    def row_bytes(self, width: int) -> int:
        return -(-width // self.pixels) * self.size


BY_SUFFIX = {f".{packing}": packing for packing in Packing}
DUMP_SUFFIXES = frozenset({".raw", ".bin", ".dump", ".yuv", *BY_SUFFIX})


class Plane(NamedTuple):
    """A plane in a dump. Of each `stride` bytes, `used` count; and of its `stored` rows, the first `rows`."""

    rows: int
    used: int
    stride: int
    stored: int


@dataclass(frozen=True)
class Dump:
    """What a headerless dump cannot say of itself.

    Attributes:
        stride: The bytes from row to row of the first plane, if rows are padded.
        rows: How many that plane has, if its height is padded.
    """

    width: int
    height: int
    packing: Packing
    stride: int | None = None
    rows: int | None = None
    has_video_range: bool = False

    @property
    def planes(self) -> list[Plane]:
        used = self.packing.row_bytes(self.width)
        first = Plane(self.height, used, self.stride or used, self.rows or self.height)
        rows, columns, stride, stored = (-(-it // 2) for it in (self.height, self.width, first.stride, first.stored))
        if self.packing.family is Family.PLANAR:
            return [first, *[Plane(rows, columns, stride, stored)] * 2]
        if self.packing.family is Family.SEMI_PLANAR:
            return [first, Plane(rows, 2 * columns, max(first.stride, 2 * columns), stored)]
        return [first]

    @property
    def frame_bytes(self) -> int:
        return sum(plane.stored * plane.stride for plane in self.planes)

    def fits(self, size: int) -> bool:
        """Say whether a file of this many bytes is one frame. The padding at its very end may be missing."""
        last = self.planes[-1]
        without_rows = self.frame_bytes - (last.stored - last.rows) * last.stride
        return size in (self.frame_bytes, without_rows, without_rows - last.stride + last.used)
