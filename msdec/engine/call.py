"""One call of an engine: what every device does alike, such as tiling, and recovering when memory runs out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass

import numpy as np
import torch

from msdec.engine.batching import Batch, Piece, halves, most_pixels
from msdec.engine.devices import CPU, torch_threads
from msdec.engine.job import Job
from msdec.engine.stack import Stack
from msdec.entropy.frame import decode_frame
from msdec.errors import MsdecError, NoMemoryError, is_out_of_memory


@dataclass
class Call(ABC):
    """`lock` gives the right to queue work on the device. The rest are as in `Engine.decode`."""

    device: torch.device
    lock: AbstractContextManager[object]
    threads: int
    to_host: bool
    into: Stack | None
    between_units: Callable[[], object]

    @abstractmethod
    def complete(self, jobs: Sequence[Job]) -> None:
        """Leave each job with its pixels or its error."""

    @abstractmethod
    def _queue(self, batch: Batch) -> None:
        """Start the batch's work. It raises if memory runs out."""

    def _decode_on_host(self, job: Job) -> None:
        self.between_units()
        decode_levels(job)

    def _pieces(self, jobs: Sequence[Job]) -> list[Piece]:
        return [piece for job in jobs if job.error is None for piece in self._tiled(Piece.of(job), most_pixels(job))]

    def _run(self, batch: Batch) -> None:
        """Queue the batch, in smaller parts if it does not fit: half the batch, or for a single tile, half the tile."""
        self.between_units()
        batch = [piece for piece in batch if piece.job.error is None]
        if not batch:
            return
        try:
            with self._if_it_fits():
                self._queue(batch)
                return
        except MsdecError as error:  # the device lacks something that this method needs
            for piece in batch:
                piece.job.error = error.detached()
            return
        smaller = halves(batch) if len(batch) > 1 else [[it] for it in self._tiled(batch[0], batch[0].tile.pixels // 2)]
        if len(smaller) == 1:
            batch[0].job.error = NoMemoryError(
                f"{self.device} is out of memory even for the smallest tile; free some, or use another device"
            )
        for part in smaller:
            self._run(part)

    @contextmanager
    def _if_it_fits(self) -> Iterator[None]:
        """Hold the device's lock for the block, and suppress an out-of-memory error, which frees its tensors.

        What the block makes is an ordinary tensor, whatever mode the calling thread is in.
        """
        ordinary = torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext()
        try:
            with self.lock, torch_threads(1), ordinary:
                yield
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            error.__traceback__ = None

    def _tiled(self, piece: Piece, most: int) -> list[Piece]:
        """Cut the piece into tiles. If that makes several, the job gets room for its result."""
        job = piece.job
        if piece.tile.pixels <= most:
            return [piece]
        pieces = [Piece.at(job, it) for it in piece.tile.split(most or 1, job.solver.reach, job.solver.period)]
        if len(pieces) > 1 and not self._has_room_for_tiles(job):
            job.fail_for_memory()
            return []
        return pieces

    def _has_room_for_tiles(self, job: Job) -> bool:
        if job.pixels is None:
            with self._if_it_fits():
                shape = job.solver.channels, job.area.height, job.area.width
                job.pixels = torch.empty(shape, dtype=torch.uint8, device=CPU if self.to_host else self.device)
        return job.pixels is not None

    def _for_all(self, jobs: Sequence[Job], step: Callable[[], object]) -> None:
        """Run a step that cannot be split. If it fails, all these jobs fail."""
        with self._if_it_fits():
            step()
            return
        for job in jobs:
            job.fail_for_memory()


def decode_levels(job: Job) -> None:
    """Entropy-decode the job's frame on the host, unless that has been done."""
    try:
        job.frame = decode_frame(job.frame, job.request.allow_partial)
    except MsdecError as error:
        job.error = error.detached()
    except MemoryError:
        job.fail_for_memory()


def share_out_on_host(batch: Batch, pictures: np.ndarray) -> None:
    """Copy each picture out of its batch, so that holding one does not keep the batch in memory."""
    for piece, picture in zip(batch, pictures, strict=True):
        job, kept = piece.job, picture[piece.source]
        if piece.is_whole:
            try:
                job.pixels = torch.empty(kept.shape, dtype=torch.uint8, device=CPU)
            except (MemoryError, RuntimeError):
                job.fail_for_memory()
        if job.pixels is not None:
            job.pixels.numpy()[piece.target] = kept
