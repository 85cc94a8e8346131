"""One call of an engine: what every device does alike, such as tiling, and recovering when memory runs out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np
import torch

from msdec.engine.batching import Batch, Job, Piece, halves
from msdec.engine.catalogue import Catalogue
from msdec.engine.devices import CPU
from msdec.engine.tiling import Tile, split
from msdec.engine.transfer import Link
from msdec.engine.workers import AbandonedError, Workers
from msdec.errors import LimitError, MsdecError, is_out_of_memory


@dataclass
class Call(ABC):
    """`turn` gives the right to queue work on the device. The rest are as in `Engine` and its `decode`."""

    device: torch.device
    catalogue: Catalogue
    link: Link
    turn: Callable[[], AbstractContextManager[None]]
    workers: Workers
    to_host: bool
    is_abandoned: Callable[[], bool]

    @abstractmethod
    def complete(self, jobs: Sequence[Job]) -> None:
        """Leave each job with its pixels or its error."""

    @abstractmethod
    def _queue(self, batch: Batch) -> None:
        """Start the batch's work. It raises if memory runs out."""

    def _decode_on_host(self, job: Job) -> None:
        if self.is_abandoned():
            raise AbandonedError
        try:
            frame = job.stream.frame()
            job.header, job.levels, job.problem = frame.header, frame.levels, frame.problem
        except MsdecError as error:
            job.error = error
        except MemoryError:
            job.fail_for_memory()

    def _pieces(self, jobs: Sequence[Job]) -> list[Piece]:
        wholes = [Piece(job, Tile.whole(job.header.height, job.header.width)) for job in jobs if job.error is None]
        return [piece for whole in wholes for piece in self._tiled(whole, whole.job.most_pixels)]

    def _run(self, batch: Batch) -> None:
        """Queue the batch, in smaller parts if it does not fit: half the batch, or for a single tile, half the tile."""
        if self.is_abandoned():
            raise AbandonedError
        batch = [piece for piece in batch if piece.job.error is None]
        if not batch or self._fits(lambda: self._queue(batch)):
            return
        smaller = halves(batch) if len(batch) > 1 else [[it] for it in self._tiled(batch[0], batch[0].tile.pixels // 2)]
        if len(smaller) == 1:
            batch[0].job.error = LimitError(
                f"{self.device} is out of memory even for the smallest tile; free some, or use another device"
            )
        for part in smaller:
            self._run(part)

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

    def _tiled(self, piece: Piece, most_pixels: int) -> list[Piece]:
        """If that makes several pieces, the job gets room for its result."""
        job = piece.job
        pieces = [Piece(job, it) for it in split(piece.tile, most_pixels or 1, job.solver.reach, job.solver.period)]

        def make_room() -> None:
            shape = job.solver.channels, job.header.height, job.header.width
            job.pixels = torch.empty(shape, dtype=torch.uint8, device=CPU if self.to_host else self.device)

        if len(pieces) == 1 or job.pixels is not None or self._fits(make_room):
            return pieces
        job.fail_for_memory()
        return []


def share_out_on_host(batch: Batch, pictures: np.ndarray) -> None:
    """Each picture gets memory of its own, so that keeping one does not keep its batch."""
    for piece, picture in zip(batch, pictures, strict=True):
        job, kept = piece.job, picture[piece.tile.kept_of_result.slices]
        if piece.is_whole:
            try:
                job.pixels = torch.empty(kept.shape, dtype=torch.uint8, device="cpu")
            except (MemoryError, RuntimeError):
                job.fail_for_memory()
        if job.pixels is not None:
            job.pixels.numpy()[piece.tile.kept.slices] = kept
