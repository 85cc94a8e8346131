"""Decoding a camera's successive frames: all alone first, in batches, and then each joined to those before it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.engine.batching import Tile, grouped
from msdec.engine.call import decode_levels
from msdec.engine.devices import CPU, torch_threads
from msdec.engine.engine import Engine
from msdec.engine.job import Job
from msdec.engine.threads import spread
from msdec.errors import MsdecError, is_out_of_memory
from msdec.format.header import frame_kind, planes_of, quantiser_of
from msdec.format.margin import plane_margins
from msdec.format.rectangle import Rectangle
from msdec.format.settings import Layout, Mode
from msdec.format.source import Frame
from msdec.kernels.select import join_for, select_kernels
from msdec.reconstruct.sequence import layouts
from msdec.reconstruct.sequence.joiner import BLOCK, REACH, Planes, first_memory, picture_of
from msdec.reconstruct.solvers import Task

_BYTES_PER_SAMPLE = 448  # the peak of `Joiner.forward`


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


def decode_sequence(engine: Engine, jobs: Sequence[Job], past: Past, threads: int = 1) -> Past:
    """Leave each job with its pixels, on the engine's device, or with its error. Return the past after them all."""
    spread(decode_levels, jobs, threads)
    sound = [job for job in jobs if job.error is None]
    for job in sound:
        job.hint = _why_alone(engine, job)
    parts = [[job] if job.hint else _parts(job) for job in sound]
    engine.decode([part for own in parts for part in own], threads)
    for job, own in zip(sound, parts, strict=True):
        job.error = next((part.error for part in own if part.error), None)
        if job.error:
            continue
        try:
            past = Past() if job.hint else _Step(engine, job, own, threads).after(past)
        except MsdecError as error:
            job.error = error.detached()
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            job.fail_for_memory()
    return past


def _why_alone(engine: Engine, job: Job) -> str | None:
    header, covered = job.header, engine.catalogue.joiner(job.request).bits
    if header.block == BLOCK and header.bits in covered:
        return None
    remedy = f"; `msdec train sequence --bits {header.bits}` makes some" * (header.block == BLOCK)
    return (
        f"frames with N = {header.block} and M = {header.bits} are decoded alone, since the sequence weights cover "
        f"N = {BLOCK} and M = {', '.join(map(str, covered))}{remedy}"
    )


def _task(job: Job) -> Task:
    return Task.of(job.header.layout, quantiser_of(job.header), job.request.demosaic, job.request.mode)


def _parts(job: Job) -> list[Job]:
    """Return jobs whose pictures hold every sample of the frame: for 4:2:0, a grey one for each plane."""
    header, request = job.header, replace(job.request, demosaic=_task(job).demosaics, mode=Mode.UNCHANGED)
    if header.layout is not Layout.YCBCR420:
        return [Job(job.frame, request)]
    parts = []
    for levels, (top, left) in _levels(job):
        grey = replace(header, layout=Layout.GREY, height=len(levels) - top, width=levels.shape[1] - left)
        frame = Frame(replace(grey, margin=(top, left)), levels=np.ascontiguousarray(levels)[None])
        parts.append(Job(frame, request))
    return parts


def _levels(job: Job) -> list[tuple[np.ndarray, tuple[int, int]]]:
    """Return each plane's levels, and the margin that they include."""
    header = job.header
    return list(zip(planes_of(job.frame.levels, header), plane_margins(header.margin, header.layout), strict=True))


@dataclass
class _Step:
    """Joins one frame, whose `parts` have been decoded alone."""

    engine: Engine
    job: Job
    parts: list[Job]
    threads: int

    def after(self, past: Past) -> Past:
        job, task, operations = self.job, _task(self.job), self.parts[0].solver.operations
        is_first = past.kind != frame_kind(job.header)
        with self.engine.lock, torch_threads(1), torch.inference_mode(False), torch.no_grad():
            pictures = [part.picture() for part in self.parts]
            planes, memories = layouts.planes_in(pictures, task), []
            present = [index for index, plane in enumerate(planes) if plane.numel()]
            for number, group in enumerate(grouped(present, lambda index: planes[index].shape)):
                height, width = planes[group[0]].shape
                frame = self._frame(group, planes)
                memories.append(first_memory(frame) if is_first else self._joined(past.memories[number], frame))
                joined = picture_of(memories[-1], frame)[:, 0, :height, :width].round_().short().byte()
                for index, plane in zip(group, joined, strict=True):
                    planes[index] = plane
            job.pixels = layouts.picture_from(planes, pictures, task, operations)
        return Past(frame_kind(job.header), tuple(memories))

    def _frame(self, group: list[int], planes: list[Tensor]) -> Planes:
        """Stack planes of one size with their intervals, and pad them to whole cells."""
        header, device = self.job.header, self.engine.device
        coded, margins = zip(*(_levels(self.job)[index] for index in group), strict=True)
        levels = torch.from_numpy(np.stack(coded))[:, None]
        levels = (levels.pin_memory() if device.type == "cuda" else levels).to(device, non_blocking=True)
        seen = self.parts[0].solver.operations.from_levels(levels, quantiser_of(header), header.subimages, None, None)
        alone, (top, left) = torch.stack([planes[index] for index in group])[:, None], margins[0]
        stacked = torch.cat([alone, seen.low[..., top:, left:], seen.high[..., top:, left:]]).float()
        padding = 0, -alone.shape[3] % BLOCK, 0, -alone.shape[2] % BLOCK
        return Planes(*(F.pad(stacked, padding, "replicate") if any(padding) else stacked).chunk(3))

    def _joined(self, memory: Tensor, frame: Planes) -> Tensor:
        request, bits, device = self.job.request, self.job.header.bits, self.engine.device
        joiner, join = self.engine.catalogue.joiner(request), join_for(select_kernels(device, request.kernels))
        whole = Rectangle(0, memory.shape[2], 0, memory.shape[3])
        tiles = Tile(whole, whole).split(max(self.parts[0].memory // _BYTES_PER_SAMPLE // len(memory), 1), REACH, BLOCK)

        def step(memory: Tensor, frame: Planes) -> Tensor:
            with torch.autocast("cuda" if memory.is_cuda else "cpu", enabled=False):  # whatever the caller has set
                return join(joiner, memory, frame, bits)

        if len(tiles) == 1:
            return step(memory, frame)
        result = torch.empty_like(memory)

        def join_tile(tile: Tile) -> None:
            read = (..., *tile.read.slices)
            with torch_threads(1):
                joined = step(memory[read], Planes(*(it[read] for it in frame)))
                result[..., *tile.kept.slices] = joined[..., *tile.kept.slices_in(tile.read)]

        spread(join_tile, tiles, self.threads if device == CPU else 1)
        return result
