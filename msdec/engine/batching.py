"""Pictures become overlapping tiles that fit a memory budget, and tiles become batches: the engine's units of work."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from itertools import pairwise, product
from typing import NamedTuple, Self, TypeAlias, TypeVar

import numpy as np

from msdec.engine.job import Job
from msdec.format.chroma import chroma_of, places_on_canvas
from msdec.format.header import padded
from msdec.format.rectangle import Rectangle
from msdec.format.settings import Layout

T = TypeVar("T")


class Tile(NamedTuple):
    """The levels in `read` give the pixels in `kept`."""

    read: Rectangle
    kept: Rectangle

    @classmethod
    def around(cls, kept: Rectangle, bounds: Rectangle, reach: int, period: int) -> Self:
        """Read `reach` further on every side, within `bounds`, and start on the shift pattern's first pixel."""
        top, left = ((start - reach) // period * period for start in (kept.top, kept.left))
        bottom, right = (-(-(end + reach) // period) * period for end in (kept.bottom, kept.right))
        return cls(Rectangle(top, bottom, left, right).within(bounds), kept)

    @classmethod
    def window(cls, kept: Rectangle, bounds: Rectangle, reach: int, period: int) -> Self:
        """Do as `around`, but read the same size wherever `kept` lies, so that such tiles can share a batch."""
        rows = _window(kept.top, kept.bottom, bounds.top, bounds.bottom, reach, period)
        return cls(Rectangle(*rows, *_window(kept.left, kept.right, bounds.left, bounds.right, reach, period)), kept)

    @property
    def pixels(self) -> int:
        return self.read.height * self.read.width

    def split(self, most_pixels: int, reach: int, period: int) -> list["Tile"]:
        """Return parts with at most `most_pixels` each, unless that would leave them almost nothing but overlap."""
        if self.pixels <= most_pixels:
            return [self]
        (read, kept), overlap = self, -(-reach // period) * period
        tall = min(read.height, max(math.isqrt(most_pixels), most_pixels // read.width))
        wide = most_pixels // tall
        rows = _spans(kept.top, kept.bottom, None if tall == read.height else tall - 2 * overlap, overlap, period)
        columns = _spans(kept.left, kept.right, None if wide >= read.width else wide - 2 * overlap, overlap, period)
        return [Tile.around(Rectangle(*row, *column), read, reach, period) for row, column in product(rows, columns)]


def _window(start: int, end: int, least: int, most: int, reach: int, period: int) -> tuple[int, int]:
    """Place a span around another. Its length lets it end at `most`, and still start on a multiple of `period`."""
    length = end - start + 2 * reach + period - 1
    length += (most - length) % period
    first = max(min((start - reach) // period * period, most - length), least)
    return first, min(first + length, most)


def _spans(start: int, end: int, longest: int | None, shortest: int, period: int) -> list[tuple[int, int]]:
    """Cut a span into nearly equal parts, at multiples of `period`."""
    origin = start - start % period
    if longest is None or longest >= end - origin:
        return [(start, end)]
    count = -(-(end - origin) // max(longest // period * period, shortest))
    return list(pairwise([start, *range(origin, end, -(-(end - origin) // (count * period)) * period)[1:], end]))


class Piece(NamedTuple):
    """A tile of a job.

    Attributes:
        solved: What the solver's result covers: all that is read, except that in 4:2:0 luma needs less than chroma.
    """

    job: Job
    tile: Tile
    solved: Rectangle

    @classmethod
    def of(cls, job: Job) -> Self:
        """Cover all that is wanted of a job with one piece."""
        area = job.area
        if job.region is None:
            whole = Rectangle(0, area.bottom, 0, area.right)
            return cls(job, Tile(whole, area), whole)
        header = padded(job.header)
        bounds = Rectangle(0, header.height, 0, header.width)
        return cls.at(job, Tile.window(area, bounds, job.solver.reach, job.solver.period))

    @classmethod
    def at(cls, job: Job, tile: Tile) -> Self:
        if job.header.layout is not Layout.YCBCR420:
            return cls(job, tile, tile.read)
        around = Tile.window if job.region else Tile.around
        return cls(job, tile, around(tile.kept, tile.read, job.solver.luma_reach, job.solver.period).read)

    @property
    def is_whole(self) -> bool:
        return self.tile.kept == self.job.area

    @property
    def source(self) -> tuple[slice, slice, slice]:
        """Where its pixels lie in the solver's result."""
        return self.tile.kept.slices_in(self.solved)

    @property
    def target(self) -> tuple[slice, slice, slice]:
        """Where they belong in the job's."""
        return self.tile.kept.slices_in(self.job.area)


class Cut(NamedTuple):
    """A part of a job's levels, which takes one slot of a batch."""

    job: Job
    place: Rectangle


# Pieces that one call of their solver serves. The first stands for all, except in size and number of subimages.
Batch: TypeAlias = list[Piece]


def most_pixels(job: Job) -> int:
    """Return how many pixels the job's memory budget allows at once."""
    return max(job.memory // job.solver.plan.bytes_per_pixel, 1)


def cuts_of(batch: Batch) -> list[list[Cut]]:
    """Return the cuts for each tensor that the solver takes: one, or in 4:2:0, luma and then each one's Cb and Cr."""
    cuts = [Cut(piece.job, piece.solved) for piece in batch]
    if cuts[0].job.header.layout is not Layout.YCBCR420:
        return [cuts]
    chroma = []
    for job, (read, _), _ in batch:
        whole = padded(job.header)
        _, *planes = places_on_canvas(whole.height, whole.width, whole.block)
        chroma += [Cut(job, chroma_of(read).moved(plane.top, plane.left)) for plane in planes]
    return [cuts, chroma]


def luma_corners(batch: Batch) -> np.ndarray | None:
    """Return `Slots.corners` for the chroma of a batch in 4:2:0, unless all of them are zero."""
    corners = [(it.solved.top - it.tile.read.top, it.solved.left - it.tile.read.left) for it in batch]
    return np.array(corners, np.int32) // 2 if any(map(any, corners)) else None


def grouped(things: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    groups = defaultdict(list)
    for thing in things:
        groups[key(thing)].append(thing)
    return list(groups.values())


def halves(batch: Batch) -> list[Batch]:
    """Split a batch in two, each more alike in size than the whole."""
    heights = [piece.tile.read.height for piece in batch]
    widths = [piece.tile.read.width for piece in batch]
    sides = heights if max(heights) * min(widths) >= max(widths) * min(heights) else widths
    ordered = [batch[index] for index in np.argsort(sides, kind="stable")]
    return [ordered[: len(ordered) // 2], ordered[len(ordered) // 2 :]]
