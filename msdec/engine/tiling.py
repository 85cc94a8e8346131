"""Cutting pictures into overlapping tiles that fit a memory budget."""

import math
from itertools import pairwise, product
from typing import NamedTuple

from msdec.format.rectangle import Rectangle


class Tile(NamedTuple):
    """The levels in `read` give the pixels in `kept`."""

    read: Rectangle
    kept: Rectangle

    @classmethod
    def whole(cls, height: int, width: int) -> "Tile":
        rectangle = Rectangle(0, height, 0, width)
        return cls(rectangle, rectangle)

    @property
    def pixels(self) -> int:
        return self.read.height * self.read.width

    @property
    def kept_of_result(self) -> Rectangle:
        """`kept`, counted from the corner of `read`."""
        return self.kept.moved(-self.read.top, -self.read.left)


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

    def with_margin(part: Rectangle) -> Rectangle:
        top, bottom = max(part.top - margin, read.top), min(part.bottom + margin, read.bottom)
        return Rectangle(top, bottom, max(part.left - margin, read.left), min(part.right + margin, read.right))

    parts = [Rectangle(*row, *column) for row, column in product(rows, columns)]
    return [Tile(with_margin(part), part) for part in parts]


def _spans(start: int, end: int, longest: int, shortest: int, period: int) -> list[tuple[int, int]]:
    """Nearly equal parts that start on multiples of `period`."""
    length = end - start
    if longest >= length:
        return [(start, end)]
    count = -(-length // max(longest // period * period, shortest))
    return list(pairwise([*range(start, end, -(-length // (count * period)) * period), end]))
