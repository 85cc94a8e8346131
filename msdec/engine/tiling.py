"""Cutting pictures into overlapping tiles that fit a memory budget."""

import math
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from torch import Tensor


@dataclass(frozen=True)
class Tile:
    """A piece of work: uint8 `levels` of shape (C, h, w), whose result from (`top`, `left`) on fills `target`."""

    levels: np.ndarray
    target: Tensor
    top: int = 0
    left: int = 0

    @property
    def pixels(self) -> int:
        return self.levels.shape[1] * self.levels.shape[2]

    def fill(self, result: Tensor) -> None:
        height, width = self.target.shape[1:]
        self.target.copy_(result[:, self.top : self.top + height, self.left : self.left + width])


def split(tile: Tile, most_pixels: int, reach: int, block: int) -> list[Tile]:
    """Views of `tile` with at most `most_pixels` each, unless that would leave them almost nothing but overlap.

    Each starts on the shift pattern's first pixel, and overlaps its neighbours by `reach`.
    """
    if tile.pixels <= most_pixels:
        return [tile]
    margin = -(-reach // block) * block
    height, width = tile.target.shape[1:]
    tall = min(tile.levels.shape[1], max(math.isqrt(most_pixels), most_pixels // tile.levels.shape[2]))
    rows = _spans(height, height if tall == tile.levels.shape[1] else tall - 2 * margin, margin, block)
    wide = most_pixels // tall
    columns = _spans(width, width if wide >= tile.levels.shape[2] else wide - 2 * margin, margin, block)
    pieces = []
    for (y0, y1), (x0, x1) in product(rows, columns):
        top, left = max(tile.top + y0 - margin, 0), max(tile.left + x0 - margin, 0)
        levels = tile.levels[:, top : tile.top + y1 + margin, left : tile.left + x1 + margin]
        pieces.append(Tile(levels, tile.target[:, y0:y1, x0:x1], tile.top + y0 - top, tile.left + x0 - left))
    return pieces


def _spans(length: int, longest: int, shortest: int, block: int) -> list[tuple[int, int]]:
    """Nearly equal parts that start on multiples of `block`."""
    if longest >= length:
        return [(0, length)]
    count = -(-length // max(longest // block * block, shortest))
    return list(pairwise([*range(0, length, -(-length // (count * block)) * block), length]))
