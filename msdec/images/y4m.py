"""YUV4MPEG2: a line that describes the frames, and then for each a line and its planes."""

from typing import IO, NamedTuple, Self

import numpy as np

from msdec.errors import ArchiveError, ImageError
from msdec.format.limits import check_size
from msdec.images.raster import FIRST_FRAME_ONLY, Raster, ReadOptions
from msdec.images.video import Matrix, halved_rows, in_bt601, rgb_pixels, to_full_range, ycbcr_planes

SIGNATURE = b"YUV4MPEG2 "
MARKER = b"FRAME"
LONGEST_LINE = 1024
_HD_LINES = 720
_ASSUMES_BT601 = (
    "Y4M does not name its colour matrix, and BT.601 is assumed; "
    "HD video is nearly always BT.709, which needs --raw-matrix bt709"
)

# The pixels down and across that share a chroma sample. Where that sample lies among them is not minded.
_SAMPLINGS = {
    "mono": None,
    "444": (1, 1),
    "422": (1, 2),
    **dict.fromkeys(("420", "420jpeg", "420mpeg2", "420paldv"), (2, 2)),
}


class Video(NamedTuple):
    """What the first line says."""

    width: int
    height: int
    sampling: tuple[int, int] | None
    is_full_range: bool

    @classmethod
    def parse(cls, line: bytes, max_pixels: int | None) -> Self:
        words = line.decode("ascii", "replace").split()[1:]
        fields = {word[0]: word[1:] for word in words}
        sides = [fields.get(side, "") for side in "WH"]
        if not line.endswith(b"\n") or not all(side.isdecimal() and int(side) for side in sides):
            raise ImageError("its Y4M header is cut, or lacks a width or a height")
        width, height = map(int, sides)
        check_size(width, height, max_pixels)
        if (colour := fields.get("C", "420")) not in _SAMPLINGS:
            raise ImageError(f"Y4M of the kind {colour!r} is not read; convert it, as with ffmpeg's `-pix_fmt yuv420p`")
        # Colour is in video range unless it says otherwise, and grey in full range, as ffmpeg takes them.
        is_full = "XCOLORRANGE=FULL" in words or (colour == "mono" and "XCOLORRANGE=LIMITED" not in words)
        return cls(width, height, _SAMPLINGS[colour], is_full)

    @property
    def shapes(self) -> list[tuple[int, int]]:
        if self.sampling is None:
            return [(self.height, self.width)]
        return [
            (self.height, self.width),
            *[(-(-self.height // self.sampling[0]), -(-self.width // self.sampling[1]))] * 2,
        ]

    @property
    def frame_bytes(self) -> int:
        return sum(height * width for height, width in self.shapes)


def read_y4m(file: IO[bytes], options: ReadOptions) -> Raster:
    """Read the first frame."""
    video = Video.parse(file.readline(LONGEST_LINE), options.max_pixels)
    marker, data = file.readline(LONGEST_LINE), file.read(video.frame_bytes)
    if not marker.startswith(MARKER) or len(data) < video.frame_bytes:
        raise ImageError("its Y4M frame is cut, or bytes were lost or added")
    notes = (FIRST_FRAME_ONLY,) if file.read(len(MARKER)) == MARKER else ()
    ends = np.cumsum([height * width for height, width in video.shapes])[:-1]
    parts = np.split(np.frombuffer(data, np.uint8), ends)
    planes = [part.reshape(shape) for part, shape in zip(parts, video.shapes, strict=True)]
    luma, *chroma = in_bt601(planes if video.is_full_range else to_full_range(planes), options.matrix)
    if options.grey or not chroma:
        return Raster(luma, notes=notes)
    hints = (_ASSUMES_BT601,) * (min(video.height, video.width) >= _HD_LINES and options.matrix is Matrix.BT601)
    if video.sampling == (1, 1):
        return Raster(rgb_pixels([luma, *chroma]), notes=notes, hints=hints)
    blue, red = chroma if video.sampling == (2, 2) else map(halved_rows, chroma)
    return Raster(luma, notes=notes, chroma=(blue, red), hints=hints)


def y4m_bytes(pixels: np.ndarray) -> bytes:
    """Return a file of one frame. Streams have no frame rate, so it claims 25 a second."""
    height, width = pixels.shape[:2]
    colour, planes = ("mono", [pixels]) if pixels.ndim == 2 else ("444", ycbcr_planes(pixels))
    line = f"W{width} H{height} F25:1 Ip A1:1 C{colour} XCOLORRANGE=FULL\n".encode()
    return b"".join([SIGNATURE, line, MARKER, b"\n", *(plane.tobytes() for plane in planes)])


def frame_within(header: bytes, file: bytes) -> bytes:
    """Return the frame of a file from `y4m_bytes`, for a video with this header. A colour one takes grey frames."""
    own, _, frame = file.partition(b"\n")
    if own.replace(b" Cmono ", b" C444 ") == header != own:
        return frame + b"\x80" * 2 * (len(frame) - len(MARKER) - 1)
    if own != header:
        raise ArchiveError("its size or its colours are not those of this Y4M file; decode to a folder instead")
    return frame
