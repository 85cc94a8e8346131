"""Headerless sensor dumps: plain samples, or MIPI CSI-2's packed RAW10 and RAW12."""

from typing import IO

import numpy as np

from msdec.errors import ImageError, SettingsError
from msdec.files.images.raster import Dump, Packing, Raster, ReadOptions
from msdec.files.images.samples import scale_to_bytes
from msdec.format.limits import MAX_SIDE, check_size
from msdec.format.settings import choose, whole_number

# The samples in a group, and its bytes. In a packed group, a byte of low bits follows each sample's high byte.
_GROUPS = {
    Packing.RAW8: (1, 1),
    Packing.RAW10: (4, 5),
    Packing.RAW12: (2, 3),
    Packing.RAW16: (1, 2),
    Packing.RAW16BE: (1, 2),
}


def checked_dump(size: tuple[int, int] | None, packing: str | None, stride: int | None) -> Dump | None:
    """From a user's arguments."""
    if size is None:
        if packing is not None or stride is not None:
            raise SettingsError("a dump's packing and stride need its size: raw_size (--raw-size WxH)")
        return None
    if not isinstance(size, tuple | list) or len(size) != 2:
        raise SettingsError(f"raw_size is a pair of width and height, not {size!r}")
    width, height = (whole_number(side, range(1, MAX_SIDE + 1), "a side of raw_size") for side in size)
    chosen = choose(Packing, packing or Packing.RAW8, "raw_packing")
    if stride is not None:
        stride = whole_number(stride, range(_row_bytes(width, chosen), 1 << 31), "raw_stride")
    return Dump(width, height, chosen, stride)


def _row_bytes(width: int, packing: Packing) -> int:
    samples, size = _GROUPS[packing]
    return -(-width // samples) * size


def read_dump(file: IO[bytes], options: ReadOptions) -> Raster:
    dump = options.dump
    assert dump is not None
    check_size(dump.width, dump.height, options.max_pixels)
    used = _row_bytes(dump.width, dump.packing)
    stride, size = dump.stride or used, file.seek(0, 2)
    if size not in (stride * dump.height, stride * (dump.height - 1) + used):
        could_be_padded = size % dump.height == 0 and size // dump.height > used
        remedy = f"if its rows are padded, add --raw-stride {size // dump.height}" if could_be_padded else "check both"
        expected = f"{dump.width}×{dump.height} of {dump.packing} has {stride * dump.height:,}"
        raise ImageError(f"it has {size:,} bytes, but {expected}; {remedy}")
    file.seek(0)
    rows = np.ndarray((dump.height, used), np.uint8, file.read(), strides=(stride, 1))
    samples, bits = _unpacked(rows, dump.packing)
    notes: list[str] = []
    return Raster(scale_to_bytes(samples[:, : dump.width], bits, options, notes), notes=tuple(notes))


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
