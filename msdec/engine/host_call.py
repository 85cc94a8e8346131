"""How the CPU batches: only pictures of one size, a few at a time, spread over the caller's threads."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch

from msdec.engine.batch_size import HOST_BATCH
from msdec.engine.batching import Batch, Cut, Piece, cuts_of, grouped, luma_corners, most_pixels
from msdec.engine.call import Call, share_out_on_host
from msdec.engine.job import Job
from msdec.engine.threads import spread
from msdec.reconstruct.solvers import Slots


class HostCall(Call):
    """Copies with NumPy, since each torch operation would release the GIL and have to wait for it."""

    def complete(self, jobs: Sequence[Job]) -> None:
        spread(self._decode_on_host, jobs, self.threads)
        batches: list[Batch] = []
        for group in grouped(self._pieces(jobs), _kind):
            size = max(min(most_pixels(group[0].job), HOST_BATCH // 2) // group[0].tile.pixels, 1)
            batches += [group[start : start + size] for start in range(0, len(group), size)]
        if len(batches) == 1:
            self._run(batches[0])
        else:
            spread(self._run, batches, self.threads)
        if stack := self.into:
            self._for_all(jobs, partial(stack.open, self.device, takes_tiles=False))
            sound = [job for job in jobs if job.error is None]
            spread(lambda job: self._for_all([job], partial(stack.put, job)), sound, self.threads)

    def _queue(self, batch: Batch) -> None:
        first = batch[0].job
        slots = [_stacked(cuts) for cuts in cuts_of(batch)]
        if len(slots) > 1 and (corners := luma_corners(batch)) is not None:
            slots[1] = slots[1]._replace(corners=torch.from_numpy(corners))
        share_out_on_host(batch, first.solver(slots, first.header.subimages).numpy())


def _kind(piece: Piece) -> tuple[object, ...]:
    job, read, solved = piece.job, piece.tile.read, piece.solved
    return job.solver, job.header.subimages, read.height, read.width, solved.height, solved.width


def _stacked(cuts: list[Cut]) -> Slots:
    arrays = [job.frame.levels[place.slices] for job, place in cuts]
    return Slots(torch.from_numpy(np.ascontiguousarray(arrays[0])[None] if len(arrays) == 1 else np.stack(arrays)))
