"""Headerless dumps: plain samples, MIPI CSI-2's packed RAW10 and RAW12, or a camera's YCbCr buffer."""

from dataclasses import replace
from typing import IO, NamedTuple

import numpy as np

from msdec.errors import ImageError, SettingsError
from msdec.format.limits import MAX_SIDE, check_size
from msdec.format.settings import choose, whole_number
from msdec.images.raster import Dump, Packing, Raster, ReadOptions
from msdec.images.samples import scale_to_bytes
from msdec.images.video import halved_rows, to_full_range

# The samples in a group, and its bytes. In a packed group, a byte of low bits follows each sample's high byte.
_GROUPS = {
    Packing.RAW8: (1, 1),
    Packing.RAW10: (4, 5),
    Packing.RAW12: (2, 3),
    Packing.RAW16: (1, 2),
    Packing.RAW16BE: (1, 2),
    Packing.I420: (1, 1),
    Packing.NV12: (1, 1),
    Packing.YUYV: (2, 4),
}


def checked_dump(
    size: tuple[int, int] | None, packing: str | None, stride: int | None, video_range: bool = False
) -> Dump | None:
    """From a user's arguments."""
    if size is None:
        if packing is not None or stride is not None or video_range:
            raise SettingsError("a dump's packing, stride and range need its size: raw_size (--raw-size WxH)")
        return None
    if not isinstance(size, tuple | list) or len(size) != 2:
        raise SettingsError(f"raw_size is a pair of width and height, not {size!r}")
    width, height = (whole_number(side, range(1, MAX_SIDE + 1), "a side of raw_size") for side in size)
    chosen = choose(Packing, packing or Packing.RAW8, "raw_packing")
    if stride is not None:
        stride = whole_number(stride, range(_row_bytes(width, chosen), 1 << 31), "raw_stride")
    if video_range and not chosen.is_ycbcr:
        raise SettingsError(f"raw_video_range (--raw-video-range) is for i420, nv12 and yuyv, not for {chosen}")
    return Dump(width, height, chosen, stride, bool(video_range))


def _row_bytes(width: int, packing: Packing) -> int:
    samples, size = _GROUPS[packing]
    return -(-width // samples) * size


class _Area(NamedTuple):
    """Rows of bytes, of which the first `used` of each `stride` count."""

    rows: int
    used: int
    stride: int


def _areas(dump: Dump) -> list[_Area]:
    """In the order of the file."""
    used, rows, columns = _row_bytes(dump.width, dump.packing), -(-dump.height // 2), -(-dump.width // 2)
    first = _Area(dump.height, used, dump.stride or used)
    if dump.packing is Packing.I420:
        return [first, *[_Area(rows, columns, -(-first.stride // 2))] * 2]
    if dump.packing is Packing.NV12:
        return [first, _Area(rows, 2 * columns, max(first.stride, 2 * columns))]
    return [first]


def frame_bytes(dump: Dump) -> int:
    return sum(area.rows * area.stride for area in _areas(dump))


def read_dump(file: IO[bytes], options: ReadOptions) -> Raster:
    dump = options.dump
    assert dump is not None
    check_size(dump.width, dump.height, options.max_pixels)
    areas, size = _areas(dump), file.seek(0, 2)
    expected = frame_bytes(dump)
    if size not in (expected, expected - areas[-1].stride + areas[-1].used):
        remedy = _remedy(dump, size, expected)
        raise ImageError(
            f"it has {size:,} bytes, but {dump.width}×{dump.height} of {dump.packing} has {expected:,}; {remedy}"
        )
    file.seek(0)
    parts = [
        np.ndarray((rows, used), np.uint8, file.read(rows * stride), strides=(stride, 1))
        for rows, used, stride in areas
    ]
    if dump.packing.is_ycbcr:
        luma, blue, red = _ycbcr_planes(parts, dump)
        return Raster(luma, chroma=None if options.grey else (blue, red))
    samples, bits = _unpacked(parts[0], dump.packing)
    notes: list[str] = []
    return Raster(scale_to_bytes(samples[:, : dump.width], bits, options, notes), notes=tuple(notes))


def _remedy(dump: Dump, size: int, expected: int) -> str:
    """Padding never doubles a row, so a multiple of the right size is far more likely to be several frames."""
    if size > expected and size % expected == 0:
        return f"if it holds {size // expected} frames, add --sequence, or cut it up, as with `split -b {expected}`"
    used = _row_bytes(dump.width, dump.packing)
    stride = round(size * (dump.stride or used) / expected)
    if stride > used and size == frame_bytes(replace(dump, stride=stride)):
        return f"if its rows are padded, add --raw-stride {stride}"
    return "check both"


def _ycbcr_planes(parts: list[np.ndarray], dump: Dump) -> list[np.ndarray]:
    """In 4:2:0 and full range."""
    if dump.packing is Packing.NV12:
        parts = [parts[0], parts[1][:, ::2], parts[1][:, 1::2]]
    if dump.packing is Packing.YUYV:  # which has chroma on every row
        means = halved_rows(parts[0][:, 1::2])
        parts = [parts[0][:, ::2][:, : dump.width], means[:, ::2], means[:, 1::2]]
    return to_full_range(parts) if dump.has_video_range else parts


def _unpacked(rows: np.ndarray, packing: Packing) -> tuple[np.ndarray, int | None]:
    """The samples, and their depth if the packing tells it."""
    if packing is Packing.RAW8:
        return rows, 8
    if packing in (Packing.RAW16, Packing.RAW16BE):
        return rows.view("<u2" if packing is Packing.RAW16 else ">u2"), None
    count, size = _GROUPS[packing]
    low_bits = 8 // count
    groups = rows.reshape(len(rows), -1, size)
    lows = groups[..., count:] >> np.arange(0, 8, low_bits, dtype=np.uint8) & (1 << low_bits) - 1
    return (groups[..., :count].astype(np.uint16) << low_bits | lows).reshape(len(rows), -1), 8 + low_bits
