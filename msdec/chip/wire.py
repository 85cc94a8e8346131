"""The published core's code for one subimage.

It differs from our `golomb` coder in its borders (all zeros), its predictor table (625 entries), its inter-predictor
(every earlier subimage, oldest first) and its runs (one bit a sample). Frames are small, so this is plain Python.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from msdec.errors import DamagedError, MsdecError, TruncatedError
from msdec.format.settings import Overflow, Quantiser

QUANTISER = Quantiser(3, 3, Overflow.SUBTRACT)
_SHIFTS = [-QUANTISER.shift(subimage) for subimage in range(9)]
_BY_RANK = [sorted(range(8), key=lambda it: (abs(it - p), -it if p <= 3 else it)) for p in range(8)]
# (subimage, earlier subimage), from 0: the column of the earlier one's sample, where it is not the same.
_SIDEWAYS = {(2, 0): 1, (3, 0): 1, (5, 2): -1, (5, 3): -1, (6, 2): -1, (6, 3): -1, (8, 0): 1, (8, 5): 1, (8, 6): 1}

Levels = list[list[int]]


@dataclass(frozen=True)
class BitString:
    """One subimage's bits as "0" and "1", the file that they came from, and what kept the rest from being read."""

    bits: str
    origin: str
    fault: MsdecError | None = None


def decode_string(string: BitString, shape: tuple[int, ...], earlier: list[Levels], predictor: list[int]) -> Levels:
    """The levels of the subimage that follows `earlier`."""
    if string.fault:
        raise string.fault
    where = f"{string.origin}: subimage {len(earlier) + 1}"
    causes = "check --size (width by height) and --table"
    *words, unfinished = string.bits.split("0")  # every code is unary, and so is a run's length
    numbers, (rows, columns) = map(len, words), shape
    levels: Levels = []
    try:
        for _ in range(rows):
            levels.append([])
            while len(levels[-1]) < columns:
                _decode_next(levels, numbers, columns, earlier, predictor)
    except StopIteration:
        raise TruncatedError(
            f"{where} runs out of bits in row {len(levels)} of {rows}; the file is cut, or {causes}"
        ) from None
    except ValueError as error:
        raise DamagedError(f"{where} has {error} in row {len(levels)}; the file is damaged, or {causes}") from None
    if surplus := sum(number + 1 for number in numbers) + len(unfinished):
        raise DamagedError(f"{where} has {surplus} surplus bits; the file holds more than one frame, or {causes}")
    return levels


def _at(levels: Levels, row: int, column: int) -> int:
    return levels[row][column] if 0 <= row < len(levels) and 0 <= column < len(levels[row]) else 0


def _decode_next(
    levels: Levels, numbers: Iterator[int], columns: int, earlier: list[Levels], predictor: list[int]
) -> None:
    """Append one sample to the last row, or a run and the sample that interrupts it."""
    i, row = len(levels) - 1, levels[-1]
    j = len(row)
    a, b, c, d, e = (_at(levels, i + di, j + dj) for di, dj in ((-1, 0), (0, -1), (-1, -1), (-1, 1), (0, -2)))
    if a == b == c == d == e and (i or j):
        if j + (length := next(numbers)) > columns:
            raise ValueError("a run that passes the end of the row")
        row += [b] * length
        if len(row) == columns:
            return
        predicted = _at(levels, i - 1, len(row))
        rank = next(numbers) + (predicted == b)
    else:
        rank = next(numbers)
        if i == 0 and j > 0:
            predicted = e
        elif earlier:
            predicted = _predict_inter(earlier, i, j)
        else:
            context = 125 * _kind(a - c) + 25 * _kind(c - b) + 5 * _kind(d - a) + _kind(b - e)
            predicted = max(0, min(b + predictor[context], 7))
    if rank > 7:
        raise ValueError("a code word that is too long")
    row.append(_BY_RANK[predicted][rank])


def _kind(difference: int) -> int:
    return 2 * min(abs(difference), 2) - (difference > 0)


def _predict_inter(earlier: list[Levels], i: int, j: int) -> int:
    subimage, low, high = len(earlier), 0, 255
    for other, levels in enumerate(earlier):
        start = 32 * _at(levels, i, j + _SIDEWAYS.get((subimage, other), 0)) + _SHIFTS[other]
        if start + 32 >= low and start <= high:
            low, high = max(low, start), min(high, start + 32)
    return max((low + high) // 2 - _SHIFTS[subimage], 0) // 32
