"""A check of LZW data, before imagecodecs decodes it.

Its decoder (as of 2026.3.6) trusts the first code after the table is cleared. If that code names an entry of the empty
table, the decoder later follows a stale pointer, and the process can crash.
"""

import imagecodecs
import numpy as np

from msdec.jit import kernel, wide

_CLEAR, _END, _FIRST_ENTRY = 256, 257, 258
_LEAST_WIDTH, _MOST_WIDTH = 9, 12  # bits of a code


def is_safe_lzw(data: bytes, reversed_bits: bool = False) -> bool:
    """Whether no code names an entry of an empty table. `reversed_bits` is TIFF's fill order 2."""
    if reversed_bits:
        data = bytes(imagecodecs.bitorder_decode(data))
    is_old_style = len(data) > 1 and data[0] == 0 and data[1] % 2 == 1
    return _scan(np.frombuffer(data, np.uint8).copy(), is_old_style)


@kernel
def _scan(data: np.ndarray, is_old_style: bool) -> bool:
    """Old-style codes are packed from the low bit, and grow wider one entry later."""
    held = bits_held = 0
    width, entries, is_empty = _LEAST_WIDTH, _FIRST_ENTRY, True
    for byte in data:
        held = (held | wide(byte) << bits_held) if is_old_style else (held << 8 | wide(byte))
        bits_held += 8
        if bits_held < width:
            continue
        bits_held -= width
        if is_old_style:
            code, held = held % (1 << width), held >> width
        else:
            code, held = held >> bits_held, held % (1 << bits_held)

        if code == _END:
            break
        if code == _CLEAR:
            width, entries, is_empty = _LEAST_WIDTH, _FIRST_ENTRY, True
        elif is_empty:
            if code >= _FIRST_ENTRY:
                return False
            is_empty = False
        else:
            entries += 1
            if width < _MOST_WIDTH and entries == (1 << width) - (0 if is_old_style else 1):
                width += 1
    return True
