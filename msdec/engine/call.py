"""One call of an engine: its batches in turn, and what to do when memory runs out."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

import torch

from msdec.engine.batching import Batch, Job, Piece, halves, pieces_of, plan_batches
from msdec.engine.devices import CPU, is_out_of_memory
from msdec.engine.launch import Launched, decode_apart, launch
from msdec.engine.tiling import Tile
from msdec.engine.transfer import Link
from msdec.engine.workers import AbandonedError, Workers, give_way
from msdec.errors import LimitError
from msdec.format.source import Payloads


@dataclass(frozen=True)
class Call:
    """`turn` gives the right to queue work on the device. The rest are as in `Engine.decode`."""

    device: torch.device
    link: Link
    turn: Callable[[], AbstractContextManager[None]]
    to_host: bool
    is_abandoned: Callable[[], bool]

    def complete(self, jobs: Sequence[Job], workers: Workers) -> None:
        """Leave each job with its pixels or its error."""
        apart: list[Launched] = []
        pieces = [piece for job in jobs for piece in self._tiled(job, job.whole, job.most_pixels, apart)]
        batches = plan_batches(pieces)
        if not any(job.mixes_sizes for job in jobs):  # the CPU
            workers.map(lambda batch: self._collect(self._launch(batch)), batches)
        else:
            self._overlap(batches)
        self._collect(apart)

    def _overlap(self, batches: Sequence[Batch]) -> None:
        """Stay one batch ahead of the device: enough to keep it busy, and no more, so that others can get in."""
        previous: list[Launched] = []
        for batch in batches:
            launched = self._launch(batch)
            self._collect(previous)
            for earlier in previous:
                if earlier.done:
                    earlier.done.synchronize()
            previous = launched
            give_way()
        self._collect(previous)

    def _launch(self, batch: Batch) -> list[Launched]:
        if self.is_abandoned():
            raise AbandonedError
        batch = Batch([piece for piece in batch.pieces if piece.job.error is None])
        launched: list[Launched] = []
        if batch.pieces and not self._fits(lambda: launched.append(launch(batch, self.link, self.to_host))):
            for smaller in self._smaller(batch, launched):
                launched += self._launch(smaller)
        return launched

    def _fits(self, work: Callable[[], object]) -> bool:
        """Do `work`, and say if the memory was enough. If not, its tensors are free again by the time this returns."""
        try:
            with self.turn():
                work()
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            return False
        return True

    def _smaller(self, batch: Batch, launched: list[Launched]) -> list[Batch]:
        """The same work in smaller parts: half the batch, or for a single tile, half the tile."""
        if len(batch.pieces) > 1:
            return halves(batch)
        job, tile = batch.pieces[0]
        pieces = self._tiled(job, tile, tile.pixels // 2 or 1, launched)
        if len(pieces) == 1:
            job.error = LimitError(
                f"{self.device} is out of memory even for the smallest tile; free some, or use another device"
            )
        return [Batch([piece]) for piece in pieces]

    def _tiled(self, job: Job, tile: Tile, most_pixels: int, launched: list[Launched]) -> list[Piece]:
        """The pieces of `tile`. If there are several, the job gets room for its result, and levels to cut from."""
        pieces = pieces_of(job, tile, most_pixels)
        if len(pieces) == 1 or job.pixels is not None:
            return pieces

        def make_room() -> None:
            shape = job.solver.channels, job.header.height, job.header.width
            job.pixels = torch.empty(shape, dtype=torch.uint8, device=CPU if self.to_host else self.device)
            if isinstance(job.levels, Payloads):
                launched.append(decode_apart(job, self.link))

        if self._fits(make_room):
            return pieces
        job.fail_for_memory()
        return []

    def _collect(self, launched: Sequence[Launched]) -> None:
        for work in launched:
            if work.download:
                with torch.inference_mode(False):
                    work.collect()
