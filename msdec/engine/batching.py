"""Pictures become tiles, and tiles become batches, which are the engine's units of work."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeVar

import numpy as np
from torch import Tensor

from msdec.engine.prepare import Prepared
from msdec.engine.tiling import Tile
from msdec.errors import LimitError, MsdecError
from msdec.format.chroma import chroma_of, places_on_canvas
from msdec.format.header import Header
from msdec.format.rectangle import Rectangle
from msdec.format.settings import Layout
from msdec.reconstruct.solvers import Solver

if TYPE_CHECKING:
    from msdec.kernels.payloads import Decoded

T = TypeVar("T")


class OnDevice(NamedTuple):
    """A picture's levels, among those of a batch that the device has decoded."""

    batch: "Decoded"
    first_stripe: int


@dataclass(eq=False)
class Job:
    """One picture on its way through an engine.

    Attributes:
        header: Its `subimages` says how many are used, and `problem` why there are no more.
        memory: The budget, in bytes.
        levels: uint8 (C, H, W) on the host, once they are decoded.
        pixels: The result, which its tiles fill in.
    """

    stream: Prepared
    header: Header
    problem: MsdecError | None
    solver: Solver
    memory: int
    levels: np.ndarray | OnDevice | None = None
    pixels: Tensor | None = None
    error: MsdecError | None = None

    @property
    def most_pixels(self) -> int:
        """How many the memory budget allows at once."""
        return max(self.memory // self.solver.bytes_per_pixel, 1)

    def fail_for_memory(self) -> None:
        self.error = LimitError(f"out of memory for a picture of {self.header.width}×{self.header.height}; free some")


class Piece(NamedTuple):
    job: Job
    tile: Tile

    @property
    def is_whole(self) -> bool:
        return self.tile.kept.height == self.job.header.height and self.tile.kept.width == self.job.header.width


class Cut(NamedTuple):
    """A part of a job's levels, which takes one slot of a batch."""

    job: Job
    place: Rectangle


# Pieces that one call of their solver serves. The first stands for all, except in size and number of subimages.
Batch: TypeAlias = list[Piece]


def cuts_of(batch: Batch) -> list[list[Cut]]:
    """For each tensor of levels that the solver takes: one, or in 4:2:0, luma and then each picture's Cb and Cr."""
    cuts = [Cut(job, tile.read) for job, tile in batch]
    if cuts[0].job.header.layout is not Layout.YCBCR420:
        return [cuts]
    chroma = []
    for job, read in cuts:
        _, *planes = places_on_canvas(job.header.height, job.header.width, job.header.block)
        chroma += [Cut(job, chroma_of(read).moved(plane.top, plane.left)) for plane in planes]
    return [cuts, chroma]


def grouped(things: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    groups = defaultdict(list)
    for thing in things:
        groups[key(thing)].append(thing)
    return list(groups.values())


def halves(batch: Batch) -> list[Batch]:
    """Two batches, each more alike in size than the whole."""
    heights = [piece.tile.read.height for piece in batch]
    widths = [piece.tile.read.width for piece in batch]
    sides = heights if max(heights) * min(widths) >= max(widths) * min(heights) else widths
    ordered = [batch[index] for index in np.argsort(sides, kind="stable")]
    return [ordered[: len(ordered) // 2], ordered[len(ordered) // 2 :]]
