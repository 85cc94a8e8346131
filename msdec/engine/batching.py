"""From frames to pictures: tile what is large, batch what is alike, and spread the work over a device."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from msdec.engine.devices import torch_threads
from msdec.engine.tiling import Tile, split
from msdec.engine.transfer import upload
from msdec.entropy.frame import Frame
from msdec.errors import LimitError
from msdec.format.header import Header, quantiser_of
from msdec.format.settings import Layout, Quantiser
from msdec.reconstruct.demosaic import demosaic
from msdec.reconstruct.mosaic import interleave_planes, stack_planes
from msdec.reconstruct.solvers import Solver, Solvers
from msdec.threads import run_all

_CPU_MEMORY, _DEVICE_MEMORY = 128 << 20, 2 << 30  # default working memory: for each thread, and for a GPU
_CPU_BATCH_PIXELS = 1 << 18  # a larger batch gains nothing there, and would leave threads idle


@dataclass(frozen=True)
class _Batch:
    """Tiles of one shape and one kind of stream."""

    tiles: list[Tile]
    quantiser: Quantiser
    subimages: int
    solver: Solver


class Reconstructor:
    """The part of a `Decoder` that follows entropy decoding. Safe to share between threads."""

    def __init__(self, solvers: Solvers, device: torch.device, memory: int | None, demosaics: bool) -> None:
        self.device, self.solvers, self._demosaics = device, solvers, demosaics
        self._on_cpu = device.type == "cpu"
        self._memory = memory or (_CPU_MEMORY if self._on_cpu else _DEVICE_MEMORY)
        # Threads take turns to queue work on a GPU, so that they share one memory budget.
        self._turn = nullcontext() if self._on_cpu else threading.Lock()
        self._callers: set[int] = set()
        self._ready: dict[tuple[Layout, Quantiser], Solver] = {}

    def solver(self, header: Header) -> Solver:
        """Raises if the method cannot serve this stream; asking first keeps it from spoiling a batch."""
        if (kind := (header.layout, quantiser_of(header))) not in self._ready:
            self._ready[kind] = self.solvers.solver(*kind)
        return self._ready[kind]

    @contextmanager
    def sharing(self) -> Iterator[None]:
        """Count this thread as busy, so that calls from others take fewer threads."""
        self._callers.add(caller := threading.get_ident())
        try:
            yield
        finally:
            self._callers.discard(caller)

    def __call__(self, frames: Sequence[Frame], threads: int) -> list[Tensor]:
        """One uint8 (C, H, W) picture for each frame, on the device. Calls that overlap share the `threads` out."""
        with nullcontext() if threading.get_ident() in self._callers else self.sharing():
            return self._pictures(frames, max(threads // len(self._callers), 1))

    def _pictures(self, frames: Sequence[Frame], threads: int) -> list[Tensor]:
        # Worker threads cannot fill tensors that were made in the caller's inference mode.
        with torch.inference_mode(False):
            wholes = [self._whole(frame) for frame in frames]
        batches = self._batches(frames, wholes)
        # With several threads even one batch goes to the pool: if OpenMP started a team for the caller's own thread,
        # the caller's torch code would hang in any process that it forks later.
        run_all(
            partial(self._run, threads=max(threads // max(len(batches), 1), 1)), batches, threads if self._on_cpu else 1
        )
        return [self._finished(whole.target, frame.header) for frame, whole in zip(frames, wholes, strict=True)]

    def _whole(self, frame: Frame) -> Tile:
        header = frame.header
        levels = stack_planes(frame.levels, header.block) if self.solver(header).joins_planes else frame.levels
        return Tile(levels, torch.empty(levels.shape, dtype=torch.uint8, device=self.device))

    def _finished(self, picture: Tensor, header: Header) -> Tensor:
        if not header.layout.is_bayer:
            return picture
        with torch_threads(1):
            if self.solver(header).joins_planes:
                picture = interleave_planes(picture, header.height, header.width)
            return demosaic(picture, header.layout) if self._demosaics else picture

    def _batches(self, frames: Sequence[Frame], wholes: list[Tile]) -> list[_Batch]:
        groups: dict[tuple[tuple[int, ...], Quantiser, int], _Batch] = {}
        for frame, whole in zip(frames, wholes, strict=True):
            header, quantiser, solver = frame.header, quantiser_of(frame.header), self.solver(frame.header)
            most_pixels = max(self._memory // solver.bytes_per_pixel, 1)
            apart = header.layout.is_bayer and not solver.joins_planes
            for part in _planes(whole, header.layout) if apart else [whole]:
                for tile in split(part, most_pixels, solver.reach, header.block):
                    if (key := (tile.levels.shape, quantiser, header.subimages)) not in groups:
                        groups[key] = _Batch([], quantiser, header.subimages, solver)
                    groups[key].tiles.append(tile)
        batches = []
        for group in groups.values():
            tiles, pixels = group.tiles, self._memory // group.solver.bytes_per_pixel
            size = max((min(pixels, _CPU_BATCH_PIXELS) if self._on_cpu else pixels) // tiles[0].pixels, 1)
            batches += [replace(group, tiles=tiles[at : at + size]) for at in range(0, len(tiles), size)]
        return batches

    def _run(self, batch: _Batch, threads: int) -> None:
        try:
            with self._turn, torch_threads(threads), torch.no_grad():
                return self._solve(batch)
        except (MemoryError, RuntimeError) as error:
            if not isinstance(error, MemoryError | torch.OutOfMemoryError) and "allocate memory" not in str(error):
                raise
        # Outside the handler, whose traceback would keep the failed attempt's tensors alive.
        for smaller in _halves(batch, self.device):
            self._run(smaller, threads)
        return None

    def _solve(self, batch: _Batch) -> None:
        operations, levels = self.solvers.operations, upload([tile.levels for tile in batch.tiles], self.device)
        seen = operations.from_levels(levels, batch.quantiser, batch.subimages)
        for tile, result in zip(batch.tiles, operations.project(seen, batch.solver.estimate(seen)), strict=True):
            tile.fill(result)


def _planes(mosaic: Tile, layout: Layout) -> list[Tile]:
    """A mosaic as four grey pictures, or fewer if it is one pixel across."""
    tiles = (Tile(mosaic.levels[:, ys, xs], mosaic.target[:, ys, xs]) for _, ys, xs in layout.planes)
    return [tile for tile in tiles if tile.pixels]


def _halves(batch: _Batch, device: torch.device) -> list[_Batch]:
    """The same work in smaller pieces: half the batch, or for a single tile, half the tile."""
    if middle := len(batch.tiles) // 2:
        return [replace(batch, tiles=batch.tiles[:middle]), replace(batch, tiles=batch.tiles[middle:])]
    pieces = split(batch.tiles[0], batch.tiles[0].pixels // 2 or 1, batch.solver.reach, batch.quantiser.block)
    if len(pieces) == 1:
        raise LimitError(f"{device} is out of memory even for the smallest tile; free some, or use another device")
    return [replace(batch, tiles=[piece]) for piece in pieces]
