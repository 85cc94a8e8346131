"""Headerless dumps: a sensor's samples, a display's RGB565, or a camera's YCbCr buffer."""

from dataclasses import replace
from pathlib import PurePosixPath
from typing import IO

from msdec.errors import ImageError, SettingsError
from msdec.format.limits import MAX_SIDE, check_size
from msdec.format.settings import choose, whole_number
from msdec.images.dump_advice import doubt, remedy
from msdec.images.packings import Dump, Family, Packing
from msdec.images.raster import Raster, ReadOptions
from msdec.images.samples import scale_to_bytes
from msdec.images.unpacking import depth_of, unpacked
from msdec.images.video import in_bt601, looks_like_video_range, to_full_range

_VIDEO_RANGE = (
    "a frame's luma lies within 16 to 235, as in video range; if its picture comes out washed out, "
    "add --raw-video-range (raw_video_range=True)"
)
_MOST_TIMES = 8  # a frame's bytes; a larger file is not read just to advise on it


def checked_dump(
    size: tuple[int, int] | None,
    packing: str | None,
    stride: int | None,
    rows: int | None = None,
    video_range: bool = False,
) -> Dump | None:
    """Build from a user's arguments."""
    if size is None:
        if video_range or (packing, stride, rows) != (None, None, None):
            raise SettingsError("a dump's packing, stride, rows and range need its size: raw_size (--raw-size WxH)")
        return None
    if not isinstance(size, tuple | list) or len(size) != 2:
        raise SettingsError(f"raw_size is a pair of width and height, not {size!r}")
    width, height = (whole_number(side, range(1, MAX_SIDE + 1), "a side of raw_size") for side in size)
    chosen = choose(Packing, packing or Packing.RAW8, "raw_packing")
    if stride is not None:
        stride = whole_number(stride, range(chosen.row_bytes(width), 1 << 31), "raw_stride")
    if rows is not None:
        rows = whole_number(rows, range(height, 1 << 31), "raw_rows")
    if video_range and not chosen.is_ycbcr:
        kinds = ", ".join(it for it in Packing if it.is_ycbcr)
        raise SettingsError(f"raw_video_range (--raw-video-range) is for {kinds}; not for {chosen}")
    return Dump(width, height, chosen, stride, rows, bool(video_range))


def read_dump(file: IO[bytes], options: ReadOptions, name: str = "") -> Raster:
    dump, suffix, size = options.dump, PurePosixPath(name).suffix.lower(), file.seek(0, 2)
    assert dump is not None
    check_size(dump.width, dump.height, options.max_pixels)
    file.seek(0)
    if not dump.fits(size):
        expected = f"{dump.width}×{dump.height} of {dump.packing} has {dump.frame_bytes:,}"
        data = file.read() if size <= _MOST_TIMES * dump.frame_bytes else b""
        raise ImageError(f"it has {size:,} bytes, but {expected}; {remedy(data, size, dump, suffix)}")
    data = file.read()
    notes = list(filter(None, [doubt(data, dump, suffix)]))
    planes = unpacked(data, dump)
    if dump.packing.family is Family.RGB:
        return Raster(planes[0], notes=tuple(notes))
    if dump.packing.family is Family.SAMPLES:
        _check_byte_order(data, dump, options.input_bits)
        return Raster(scale_to_bytes(planes[0], depth_of(dump.packing), options, notes), notes=tuple(notes))
    hints = (_VIDEO_RANGE,) * (not dump.has_video_range and looks_like_video_range(planes[0]))
    luma, blue, red = in_bt601(to_full_range(planes) if dump.has_video_range else planes, options.matrix)
    return Raster(luma, notes=tuple(notes), hints=hints, chroma=None if options.grey else (blue, red))


def _check_byte_order(data: bytes, dump: Dump, bits: int | None) -> None:
    """Raise if the words fit in `bits` only with their bytes swapped. More bits would then give noise."""
    twin = dump.packing.twin
    if bits and twin and unpacked(data, dump)[0].max() >> bits:
        [swapped] = unpacked(data, replace(dump, packing=twin))
        if not swapped.max() >> bits:
            raise ImageError(f"its samples fit in {bits} bits only in the other byte order; give --raw-packing {twin}")
