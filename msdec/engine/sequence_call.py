"""A call for a camera's successive frames: all are decoded alone, and then each is joined to those before it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from msdec.engine.batching import Batch, Piece, Tile
from msdec.engine.call import Call
from msdec.engine.catalogue import Catalogue
from msdec.engine.devices import CPU
from msdec.engine.job import Job
from msdec.engine.sequence import NO_PAST, Past, parts_of, why_alone
from msdec.engine.threads import spread
from msdec.format.header import frame_kind
from msdec.format.rectangle import Rectangle
from msdec.reconstruct.sequence.joiner import BLOCK, REACH, Planes, first_memory, without_contradictions
from msdec.reconstruct.sequence.layouts import LoneFrame

_BYTES_PER_SAMPLE = 448  # the peak of `Joiner.forward`


@dataclass
class _Step:
    """Planes of one size, with their memory before this frame and after it."""

    planes: Planes
    before: Tensor
    after: Tensor


@dataclass
class SequenceCall(Call):
    """Joins a tile at a time, so that it takes turns and recovers from a lack of memory as the other calls do.

    Attributes:
        decode_alone: The engine's `decode`, without a sequence.
        past: It follows the frames that are done.
    """

    catalogue: Catalogue
    decode_alone: Callable[[list[Job]], object]
    past: Past
    _frame: LoneFrame = field(init=False)
    _steps: list[_Step] = field(init=False)
    _step: _Step = field(init=False)  # the current one

    def complete(self, jobs: Sequence[Job]) -> None:
        spread(self._decode_on_host, jobs, self.threads)
        parts = {}
        for job in jobs:
            if job.error is None:
                job.hint = why_alone(job, self.catalogue.joiner(job.request))
                parts[job] = [job] if job.hint else parts_of(job)
        self.decode_alone([part for own in parts.values() for part in own])
        for job, own in parts.items():
            job.error = next((part.error for part in own if part.error), None)
            if job.error is None and job.hint:
                self.past = NO_PAST
            elif job.error is None:
                self._join(job, [part.picture() for part in own])

    def _join(self, job: Job, parts: list[Tensor]) -> None:
        is_first = self.past.kind != frame_kind(job.header)
        self.between_units()
        self._for_all([job], partial(self._begin, job, parts, is_first))
        for step in () if is_first or job.error else self._steps:
            self._step, (count, _, height, width) = step, step.before.shape
            whole = Rectangle(0, height, 0, width)
            tiles = self._tiled(Piece(job, Tile(whole, whole), whole), job.memory // _BYTES_PER_SAMPLE // count)
            spread(self._run, [[tile] for tile in tiles], self.threads if self.device == CPU else 1)
        if job.error is None:
            self._for_all([job], partial(self._end, job))

    def _begin(self, job: Job, parts: list[Tensor], is_first: bool) -> None:
        self._frame = LoneFrame(parts, job.solver.task)
        self._steps = []
        for number, planes in enumerate(self._frame.groups):
            before = first_memory(planes) if is_first else self.past.memories[number]
            if not (is_first or job.header.complete):
                before = without_contradictions(before, planes, job.header.bits)
            self._steps.append(_Step(planes, before, before if is_first else torch.empty_like(before)))

    def _end(self, job: Job) -> None:
        memories = tuple(step.after for step in self._steps)
        pixels = self._frame.picture(memories, job.solver.operations)
        job.pixels, self.past = pixels, Past(frame_kind(job.header), memories)

    def _tiled(self, piece: Piece, most: int) -> list[Piece]:
        return [piece._replace(tile=tile) for tile in piece.tile.split(most or 1, REACH, BLOCK)]

    def _queue(self, batch: Batch) -> None:
        (job, (read, kept), whole), step = batch[0], self._step
        part = (..., *read.slices)
        planes, join = Planes(*(it[part] for it in step.planes)), self.catalogue.join(job.request)
        with torch.autocast("cuda" if step.before.is_cuda else "cpu", enabled=False):  # whatever the caller has set
            joined = join(step.before[part], planes, job.header.bits)
        if kept == whole:
            step.after = joined
        else:
            step.after[..., *kept.slices] = joined[..., *kept.slices_in(read)]
