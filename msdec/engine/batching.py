"""Planning: pictures become tiles, and tiles become batches, which are the engine's units of work."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from torch import Tensor

from msdec.engine.tiling import Tile, split
from msdec.errors import LimitError, MsdecError
from msdec.format.header import Header
from msdec.format.source import Payloads
from msdec.reconstruct.solvers import Solver

if TYPE_CHECKING:
    from msdec.kernels.payloads import DecodePayloads

_CPU_BATCH_PIXELS = 1 << 18  # a larger batch gains nothing there, and would leave threads idle
_SLOT_MULTIPLE = 24  # of every pattern's side, in a mosaic too
_MOST_PADDING = 3  # a batch's slots have at most so many times its pictures' pixels,
_FREE_PADDING = 1 << 22  # and so many more, which cost a GPU less than another batch would


@dataclass(eq=False)
class Job:
    """One picture on its way through an engine.

    Attributes:
        levels: uint8 (C, H, W), on the host or on the device; or the payloads that `decode_payloads` gets them from.
        most_pixels: How many the memory budget allows at once.
        pixels: The result, which its tiles fill in.
        is_suspect: The device found fault with its payloads.
    """

    header: Header
    problem: MsdecError | None
    levels: np.ndarray | Tensor | Payloads
    solver: Solver
    most_pixels: int
    mixes_sizes: bool
    decode_payloads: "DecodePayloads | None" = None
    pixels: Tensor | None = None
    error: MsdecError | None = None
    is_suspect: bool = False

    @property
    def whole(self) -> Tile:
        return Tile.whole(self.header.height, self.header.width)

    def fail_for_memory(self) -> None:
        self.error = LimitError(f"out of memory for a picture of {self.header.width}×{self.header.height}; free some")


class Piece(NamedTuple):
    job: Job
    tile: Tile

    @property
    def is_whole(self) -> bool:
        return self.tile.kept.height == self.job.header.height and self.tile.kept.width == self.job.header.width


@dataclass(frozen=True)
class Batch:
    """Pieces that one call of their solver serves. If sizes are mixed, see Note [Extents]."""

    pieces: list[Piece]

    @property
    def first(self) -> Job:
        """It stands for all, in everything but size and number of subimages."""
        return self.pieces[0].job

    @property
    def slot(self) -> tuple[int, int]:
        """The height and width that each piece gets."""
        height = max(piece.tile.read.height for piece in self.pieces)
        width = max(piece.tile.read.width for piece in self.pieces)
        if not self.first.mixes_sizes:
            return height, width
        return height + -height % _SLOT_MULTIPLE, width + -width % _SLOT_MULTIPLE


def pieces_of(job: Job, tile: Tile, most_pixels: int) -> list[Piece]:
    return [Piece(job, part) for part in split(tile, most_pixels, job.solver.reach, job.solver.period)]


def plan_batches(pieces: Sequence[Piece]) -> list[Batch]:
    groups = defaultdict(list)
    for piece in pieces:
        groups[_kind(piece)].append(piece)
    return [batch for group in groups.values() for batch in _packed(Batch(group))]


def halves(batch: Batch) -> list[Batch]:
    """Two batches, each more alike in size than the whole."""
    heights = [piece.tile.read.height for piece in batch.pieces]
    widths = [piece.tile.read.width for piece in batch.pieces]
    sides = heights if max(heights) * min(widths) >= max(widths) * min(heights) else widths
    ordered = [batch.pieces[index] for index in np.argsort(sides, kind="stable")]
    middle = len(ordered) // 2
    return [replace(batch, pieces=ordered[:middle]), replace(batch, pieces=ordered[middle:])]


def _kind(piece: Piece) -> tuple[object, ...]:
    """Pieces of one kind can share a batch. A whole stream is solved in fewer steps than a prefix, so they cannot."""
    job, read = piece.job, piece.tile.read
    if not job.mixes_sizes:
        return job.solver, job.header.subimages, read.height, read.width
    table = job.header.table if isinstance(job.levels, Payloads) else None
    return job.solver, job.header.complete, type(job.levels), table


def _packed(batch: Batch) -> list[Batch]:
    height, width = batch.slot
    count, most_pixels = len(batch.pieces), batch.first.most_pixels
    if not batch.first.mixes_sizes:
        size = max(min(most_pixels, _CPU_BATCH_PIXELS) // (height * width), 1)
        return [Batch(batch.pieces[start : start + size]) for start in range(0, count, size)]
    worthwhile = _MOST_PADDING * sum(piece.tile.pixels for piece in batch.pieces) + _FREE_PADDING
    if count == 1 or count * height * width <= min(most_pixels, worthwhile):
        return [batch]
    return [part for half in halves(batch) for part in _packed(half)]
