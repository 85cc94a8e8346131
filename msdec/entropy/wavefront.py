"""One picture's payloads, decoded side by side in the lanes of a vector.

Note [Wavefront]
----------------
An arithmetic code is serial, but each subimage has a code of its own, and needs the earlier subimages only as far as
its own row. So each payload runs a *step* or two behind the one before it. A step is a row of every plane. In each
*round*, up to eight payloads that are ready take a step together.

For each row, the model fills the lane's *line* with a 16-bit entry for each sample. The lines are transposed into
*columns*, so that one load has a sample of every lane. The decoder puts its results in place of the entries, and they
are transposed back. When few lanes are busy, as in a progressive decode, each line is decoded by itself.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from msdec.jit import inline, simd
from msdec.jit.simd import Lanes

LANES = 8
SPARE_WORDS = 3  # a position stops so far past its payload, which is further than a valid code takes it

lanes, _fill = simd.loader(LANES), simd.filler(np.uint16, LANES)
_zip_low, _zip_high = (simd.shuffler([at + it // 2 + it % 2 * LANES for it in range(LANES)]) for at in (0, LANES // 2))
_PADDING = SPARE_WORDS + 2  # words of zeros after a payload


class Wavefront(NamedTuple):
    """The payloads of the subimages from `first` on. What is listed by payload has one more entry, for idle lanes.

    Attributes:
        words: uint32. Each has a 16-bit word of a payload at its top, and the next word below. Zeros follow a payload.
        positions: Each payload's next word.
        limits: Where each position stops.
        progress: The steps that each payload has begun.
        chosen: The payload in each lane.
        lines: uint16 of shape (LANES, pitch).
        columns: uint16 of shape (pitch, LANES).
    """

    first: int
    words: np.ndarray
    positions: np.ndarray
    limits: np.ndarray
    progress: np.ndarray
    chosen: np.ndarray
    lines: np.ndarray
    columns: np.ndarray


def wavefront(first: int, payloads: Sequence[bytes], pitch: int) -> Wavefront:
    """`pitch` is a multiple of `LANES`."""
    counts = [(length + 1) // 2 for length in map(len, payloads)] + [0]
    starts = list(accumulate([count + _PADDING for count in counts], initial=0))
    limits = [start + count + SPARE_WORDS for start, count in zip(starts, counts, strict=False)]
    data = bytearray(2 * starts.pop())
    for start, payload, length in zip(starts, payloads, map(len, payloads), strict=False):
        data[2 * start : 2 * start + length] = payload
    words = np.ndarray(len(data) // 2 - 1, ">u4", data, strides=2).astype(np.uint32)
    positions, limits_, progress = np.array([starts, limits, [0] * len(starts)], np.int32)
    lines, columns = np.zeros((LANES, pitch), np.uint16), np.zeros((pitch, LANES), np.uint16)
    return Wavefront(first, words, positions, limits_, progress, np.zeros(LANES, np.int32), lines, columns)


@inline
def has_ended(front: Wavefront, payloads: int, steps: int) -> bool:
    """Return whether this many payloads have taken all their steps. The last of them ends last."""
    return payloads == 0 or front.progress[payloads - 1] == steps


@inline
def begin_round(front: Wavefront, payloads: int, steps: int, lagging: int) -> int:
    """Choose among the first `payloads`, in turn, and return how many lanes are busy.

    Args:
        lagging: A subimage that stays a step further behind.
    """
    progress, chosen, busy, last = front.progress, front.chosen, 0, front.chosen[LANES - 1]
    for turn in range(payloads):
        index = (last + 1 + turn) % payloads
        is_free = index == 0 or progress[index - 1] == steps
        most = steps if is_free else progress[index - 1] - (front.first + index == lagging)
        if busy < LANES and progress[index] < most:
            chosen[busy] = index
            busy += 1
    for lane in range(LANES):
        if lane < busy:
            progress[chosen[lane]] += 1
        else:
            chosen[lane] = len(progress) - 1
    return busy


@inline
def leave_idle(line: np.ndarray, width: int, entry: int) -> None:
    """Fill a line with the entry that stands for no sample."""
    for x in range(0, width, LANES):
        simd.store(line, x, _fill(entry))


@inline
def lines_to_columns(front: Wavefront, width: int) -> None:
    for x in range(0, width, LANES):
        _transpose(front.lines, x, front.columns[x:], 0)


@inline
def columns_to_lines(front: Wavefront, width: int) -> None:
    for x in range(0, width, LANES):
        _transpose(front.columns[x:], 0, front.lines, x)


@inline
def _transpose(source: np.ndarray, x: int, target: np.ndarray, place: int) -> None:
    """Transpose the 8×8 block that starts at column `x`, by three perfect shuffles."""
    rows = _shuffled(_shuffled(_shuffled(_four_rows(source, 0, x) + _four_rows(source, 4, x))))
    for row in range(LANES):
        simd.store(target[row], place, rows[row])


@inline
def _four_rows(array: np.ndarray, top: int, x: int) -> tuple[Lanes, ...]:
    return lanes(array[top], x), lanes(array[top + 1], x), lanes(array[top + 2], x), lanes(array[top + 3], x)


@inline
def _shuffled(rows: tuple[Lanes, ...]) -> tuple[Lanes, ...]:
    return _zip(rows[0], rows[4]) + _zip(rows[1], rows[5]) + _zip(rows[2], rows[6]) + _zip(rows[3], rows[7])


@inline
def _zip(first: Lanes, second: Lanes) -> tuple[Lanes, Lanes]:
    return _zip_low(first, second), _zip_high(first, second)


def joined(words: Sequence[int] | np.ndarray) -> bytes:
    """Join an encoder's 17-bit words. The top bit of each carries into the words before it."""
    wide_words = np.asarray(words, np.int64)
    digits, carries = (int.from_bytes(it.astype(">u2").tobytes()) for it in (wide_words & 0xFFFF, wide_words >> 16))
    return (digits + (carries << 16)).to_bytes(2 * len(wide_words))
