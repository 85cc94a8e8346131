"""What is remembered of a camera's frames, and which jobs the next frame takes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from msdec.engine.job import Job
from msdec.format.header import planes_of
from msdec.format.margin import plane_margins
from msdec.format.settings import Layout, Mode
from msdec.format.source import Frame
from msdec.reconstruct.sequence.joiner import BLOCK, Joiner


class Past(NamedTuple):
    """What is remembered of a sequence. It never changes, so a frame that fails cannot spoil it.

    Attributes:
        kind: The size and the settings of its frames.
        memories: One for each size of plane; see Note [The memory of a sequence].
    """

    kind: tuple[object, ...] = ()
    memories: tuple[Tensor, ...] = ()

    @property
    def nbytes(self) -> int:
        return sum(memory.nbytes for memory in self.memories)


NO_PAST = Past()


def why_alone(job: Job, joiner: Joiner) -> str | None:
    """Say why the frame cannot be joined to others, if it cannot."""
    header = job.header
    if not job.solver.plan.keeps_intervals:
        return "frames are decoded alone, since joining them would move this method's pictures back into the intervals"
    if header.block == BLOCK and header.bits in joiner.bits:
        return None
    remedy = f"; `msdec train sequence --bits {header.bits}` makes some" * (header.block == BLOCK)
    return (
        f"frames with N = {header.block} and M = {header.bits} are decoded alone, since the sequence weights cover "
        f"N = {BLOCK} and M = {', '.join(map(str, joiner.bits))}{remedy}"
    )


def parts_of(job: Job) -> list[Job]:
    """Return jobs that give every sample of the frame with its interval: for 4:2:0, a grey one for each plane."""
    header = job.header
    request = replace(job.request, demosaic=job.solver.task.demosaics, mode=Mode.UNCHANGED, with_intervals=True)
    if header.layout is not Layout.YCBCR420:
        return [Job(job.frame, request)]
    parts = []
    margins = plane_margins(header.margin, header.layout)
    for levels, (top, left) in zip(planes_of(job.frame.levels, header), margins, strict=True):
        grey = replace(header, layout=Layout.GREY, height=len(levels) - top, width=levels.shape[1] - left)
        frame = Frame(replace(grey, margin=(top, left)), levels=np.ascontiguousarray(levels)[None])
        parts.append(Job(frame, request))
    return parts
