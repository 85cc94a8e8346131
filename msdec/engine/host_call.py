"""How the CPU batches: only pictures of one size, a few at a time, spread over the caller's threads."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import torch

from msdec.engine.batching import Batch, Cut, Job, Piece, cuts_of, grouped
from msdec.engine.call import Call, share_out_on_host
from msdec.reconstruct.solvers import Slots

_BATCH_PIXELS = 1 << 18  # a larger batch gains nothing, and would leave threads idle


class HostCall(Call):
    """NumPy does the copying, since each operation of torch's would give the GIL away."""

    def complete(self, jobs: Sequence[Job]) -> None:
        self.workers.map(self._decode_on_host, jobs)
        batches: list[Batch] = []
        for group in grouped(self._pieces(jobs), _kind):
            size = max(min(group[0].job.most_pixels, _BATCH_PIXELS) // group[0].tile.pixels, 1)
            batches += [group[start : start + size] for start in range(0, len(group), size)]
        self.workers.map(self._run, batches)

    def _queue(self, batch: Batch) -> None:
        first = batch[0].job
        pictures = first.solver([_stacked(cuts) for cuts in cuts_of(batch)], first.header.subimages)
        share_out_on_host(batch, pictures.numpy())


def _kind(piece: Piece) -> tuple[object, ...]:
    job, (read, _) = piece
    return job.solver, job.header.subimages, read.height, read.width


def _stacked(cuts: list[Cut]) -> Slots:
    arrays = [cast(np.ndarray, job.levels)[place.slices] for job, place in cuts]
    return Slots(torch.from_numpy(np.ascontiguousarray(arrays[0])[None] if len(arrays) == 1 else np.stack(arrays)))
