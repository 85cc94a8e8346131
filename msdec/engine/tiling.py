"""Cutting pictures into overlapping tiles that fit a memory budget."""

import math
from itertools import pairwise, product
from typing import NamedTuple


class Window(NamedTuple):
    """A rectangle of a picture. `bottom` and `right` lie just outside it."""

    top: int
    bottom: int
    left: int
    right: int

    @property
    def height(self) -> int:
        return self.bottom - self.top

    @property
    def width(self) -> int:
        return self.right - self.left

    @property
    def slices(self) -> tuple[slice, slice, slice]:
        """Into a (C, H, W) picture."""
        return slice(None), slice(self.top, self.bottom), slice(self.left, self.right)


class Tile(NamedTuple):
    """The levels in `read` give the pixels in `kept`."""

    read: Window
    kept: Window

    @classmethod
    def whole(cls, height: int, width: int) -> "Tile":
        window = Window(0, height, 0, width)
        return cls(window, window)

    @property
    def pixels(self) -> int:
        return self.read.height * self.read.width

    @property
    def kept_of_result(self) -> Window:
        """`kept`, counted from the corner of `read`."""
        top, left = self.kept.top - self.read.top, self.kept.left - self.read.left
        return Window(top, top + self.kept.height, left, left + self.kept.width)


def split(tile: Tile, most_pixels: int, reach: int, period: int) -> list[Tile]:
    """Parts of `tile` with at most `most_pixels` each, unless that would leave them almost nothing but overlap.

    Each starts on the shift pattern's first pixel, and overlaps its neighbours by `reach`.
    """
    if tile.pixels <= most_pixels:
        return [tile]
    read, kept = tile
    margin = -(-reach // period) * period
    tall = min(read.height, max(math.isqrt(most_pixels), most_pixels // read.width))
    wide = most_pixels // tall
    rows = _spans(kept.top, kept.bottom, kept.height if tall == read.height else tall - 2 * margin, margin, period)
    columns = _spans(kept.left, kept.right, kept.width if wide >= read.width else wide - 2 * margin, margin, period)

    def with_margin(part: Window) -> Window:
        top, bottom = max(part.top - margin, read.top), min(part.bottom + margin, read.bottom)
        return Window(top, bottom, max(part.left - margin, read.left), min(part.right + margin, read.right))

    parts = [Window(*row, *column) for row, column in product(rows, columns)]
    return [Tile(with_margin(part), part) for part in parts]


def _spans(start: int, end: int, longest: int, shortest: int, period: int) -> list[tuple[int, int]]:
    """Nearly equal parts that start on multiples of `period`."""
    length = end - start
    if longest >= length:
        return [(start, end)]
    count = -(-length // max(longest // period * period, shortest))
    return list(pairwise([*range(start, end, -(-length // (count * period)) * period), end]))
