"""How a GPU batches: pictures of any size, padded into slots, with one batch queued ahead of the current one.

`ans` payloads are decoded in batches of their own. Levels take a byte a sample, so those can be far larger, and must
be, to fill the device. Each batch of reconstruction then cuts its slots from them.
"""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from msdec.engine.batch_size import FEWEST_STRIPES, suits_device
from msdec.engine.batching import Batch, Cut, Piece, cuts_of, grouped, halves, luma_corners, most_pixels
from msdec.engine.call import Call, decode_levels, share_out_on_host
from msdec.engine.catalogue import Catalogue
from msdec.engine.job import Job
from msdec.engine.threads import pool_of, spread
from msdec.engine.transfer import Download, Event, Link, upload_with
from msdec.entropy.ans.model import PASSES
from msdec.entropy.ans.stripes import stripes_of
from msdec.errors import MsdecWarning
from msdec.format.header import as_coded, quantiser_of
from msdec.format.rectangle import Rectangle
from msdec.kernels.payloads import DecodePayloads, lay_out
from msdec.reconstruct.solvers import Slots

_SLOT_MULTIPLE = 24  # of every pattern's side, in a mosaic or in chroma too
_MOST_PADDING = 3  # a batch's slots have at most this many times its pictures' pixels,
_FREE_PADDING = 1 << 22  # and so many more, which cost a GPU less than another batch would
_WRONGLY_REFUSED = (
    "the ans kernel on {} refuses streams that are valid, so the CPU decodes them again; the pictures are right, "
    "but come slowly. Please report this, with the GPU's name and the version of Triton"
)


class _Queued(NamedTuple):
    """Work that the device may still be doing. `pictures` are on their way, if they are wanted on the host."""

    batch: Batch
    shape: torch.Size
    pictures: Download | None
    done: Event | None


@dataclass
class DeviceCall(Call):
    """See Note [Extents] for how pictures of different sizes share a batch."""

    catalogue: Catalogue
    link: Link
    _queued: list[_Queued] = field(default_factory=list)
    _refused: list[tuple[Job, int]] = field(default_factory=list)  # with the subimages that each had then

    def complete(self, jobs: Sequence[Job]) -> None:
        if self.into is None:
            self._decode(jobs)
            return
        self._for_all(jobs, partial(self.into.open, self.device, takes_tiles=True))
        if not any(job.error for job in jobs):
            self._decode(jobs)
            self._for_all(jobs, self.into.finish_sums)

    def _decode(self, jobs: Sequence[Job]) -> None:
        entropy_batches = self._entropy_batches(jobs)
        taken = {job for _, batch in entropy_batches for job in batch}
        self._solve_from_host([job for job in jobs if job not in taken])
        # The host's decoder tells what is wrong with a stream, and how much of it can be saved.
        leftovers = [job for decode, batch in entropy_batches for job in self._solve_from_payloads(decode, batch)]
        if leftovers:
            self._wait_for(self._queued)
            for job in leftovers:
                job.pixels = job.error = None
            self._solve_from_host(leftovers)
            if any(job.error is None and job.header.subimages == count for job, count in self._refused):
                warnings.warn(_WRONGLY_REFUSED.format(self.device), MsdecWarning, stacklevel=2)
        self._wait_for(self._queued, only_downloads=True)
        ready = None if self.to_host else self.link.mark()
        for job in jobs:
            job.ready = ready

    def _entropy_batches(self, jobs: Sequence[Job]) -> list[tuple[DecodePayloads, list[Job]]]:
        """Return the batches that are worth decoding on the device."""
        coded = [job for job in jobs if job.frame.segments and suits_device(job.header)]
        batches = []
        for group in grouped(coded, _coding):
            request = group[0].request
            if request.kernels == "triton" or sum(len(stripes_of(job.header)) for job in group) >= FEWEST_STRIPES:
                with self._if_it_fits():  # the kernels are tried before their first use
                    decode = self.catalogue.payload_decoder(request)
                    batches += [(decode, batch) for batch in _within_budget(group)] if decode else []
        return batches

    def _solve_from_host(self, jobs: Sequence[Job]) -> None:
        spread(self._decode_on_host, jobs, self.threads)
        self._solve(jobs)

    def _solve_from_payloads(self, decode: DecodePayloads, jobs: list[Job]) -> list[Job]:
        """Entropy-decode on the device. Return the jobs that it rejected, or had no memory for."""
        faults = None
        with self._if_it_fits():
            faults = self._queue_payloads(decode, jobs)
        if faults is None:
            parts = (jobs[: len(jobs) // 2], jobs[len(jobs) // 2 :]) if len(jobs) > 1 else ()
            return [job for part in parts for job in self._solve_from_payloads(decode, part)] if parts else jobs
        self._solve(jobs)
        for job in jobs:
            job.on_device = None
        if self.into:
            places = {job: self.into.places[job] for job in jobs}
            pool_of(1, "msdec-faults").submit(_warn_of_faults, places, faults, self.device)
            return []
        faulty = _flagged(jobs, faults)
        self._refused += [(job, job.header.subimages) for job in faulty]
        return faulty

    def _queue_payloads(self, decode: DecodePayloads, jobs: list[Job]) -> Download:
        stripes, data = lay_out([job.frame for job in jobs])
        upload = upload_with(self.link, [stripes.table], (len(data),))
        upload.body[:] = np.frombuffer(data, np.uint8)
        decoded = decode(stripes, *upload.send())
        faults = self.link.download(decoded.faults)
        for job, first in zip(jobs, stripes.firsts, strict=True):
            job.on_device = decoded, first
        return faults

    def _solve(self, jobs: Sequence[Job]) -> None:
        """Queue one batch ahead of the device. That keeps it busy, and still lets other callers in."""
        for group in grouped(self._pieces(jobs), _kind):
            for batch in _packed(group):
                earlier, self._queued = self._queued, []
                self._run(batch)
                self._wait_for(earlier)

    def _has_room_for_tiles(self, job: Job) -> bool:
        return self.into is not None or super()._has_room_for_tiles(job)

    def _queue(self, batch: Batch) -> None:
        first, *chroma = cuts_of(batch)
        slots = [self._slots(first, *_slot([cut.place for cut in first]))]
        if chroma:
            height, width = _slot([piece.tile.read for piece in batch])
            slots.append(self._slots(chroma[0], height // 2, width // 2, luma_corners(batch)))
        pictures = batch[0].job.solver(slots, max(piece.job.header.subimages for piece in batch))
        if self.into:
            self.into.add(batch, pictures, self.link)
            return
        download = self.link.download(pictures.flatten()) if self.to_host or pictures.device.type == "cpu" else None
        if download is None:
            _share_out_on_device(batch, pictures)
        self._queued.append(_Queued(batch, pictures.shape, download, self.link.mark()))

    def _slots(self, cuts: list[Cut], height: int, width: int, corners: np.ndarray | None = None) -> Slots:
        first = cuts[0].job
        shape = len(cuts), as_coded(first.header).channels, height, width
        sizes = np.array([(place.height, place.width, job.header.subimages) for job, place in cuts], np.int32)
        tables = [sizes] if corners is None else [sizes, corners]
        if first.on_device:
            places = [(job.on_device[1], place.top, place.left) for job, place in cuts if job.on_device]
            origins, *sent, _ = upload_with(self.link, [np.array(places, np.int32), *tables], (0,)).send()
            return Slots(first.on_device[0].cut(origins, sent[0], shape), *sent)
        upload = upload_with(self.link, tables, shape)
        for slot, (job, place) in zip(upload.body, cuts, strict=True):
            slot[:, : place.height, : place.width] = job.frame.levels[place.slices]
        *sent, levels = upload.send()
        return Slots(levels, *sent)

    @staticmethod
    def _wait_for(queued: list[_Queued], only_downloads: bool = False) -> None:
        while queued:
            batch, shape, pictures, done = queued.pop(0)
            if pictures:
                with torch.inference_mode(False):
                    share_out_on_host(batch, pictures.wait().reshape(shape))
            elif done and not only_downloads:
                done.synchronize()


def _flagged(jobs: Iterable[Job], faults: Download) -> list[Job]:
    return [job for job, is_faulty in zip(jobs, faults.wait().tolist(), strict=True) if is_faulty]


def _warn_of_faults(places: dict[Job, int], faults: Download, device: torch.device) -> None:
    """Wait for the device in the background, and warn of errors in pictures that were already returned."""
    for job in _flagged(places, faults):
        decode_levels(job)
        reason = job.error or job.frame.problem or f"the ans kernel on {device} refuses a stream that is valid"
        warnings.warn(f"item {places[job]} of a recent batch has a wrong picture: {reason}", MsdecWarning, stacklevel=1)


def _coding(job: Job) -> tuple[object, ...]:
    return as_coded(job.header).layout, quantiser_of(job.header), job.header.table


def _within_budget(jobs: list[Job]) -> list[list[Job]]:
    """Halve the jobs until their levels take at most half the budget. The fused kernels leave that much free."""
    sizes = [sum(it.span for it in stripes_of(job.header)) * PASSES * len(job.header.layout.planes) for job in jobs]
    if len(jobs) == 1 or sum(sizes) <= jobs[0].memory // 2:
        return [jobs]
    return _within_budget(jobs[: len(jobs) // 2]) + _within_budget(jobs[len(jobs) // 2 :])


def _kind(piece: Piece) -> tuple[object, ...]:
    """Keep whole streams apart from prefixes, which take more launches."""
    return piece.job.solver, piece.job.header.complete


def _slot(places: list[Rectangle]) -> tuple[int, int]:
    """Return the height and width that each of them gets."""
    height, width = max(it.height for it in places), max(it.width for it in places)
    return height + -height % _SLOT_MULTIPLE, width + -width % _SLOT_MULTIPLE


def _packed(batch: Batch) -> list[Batch]:
    height, width = _slot([piece.tile.read for piece in batch])
    worthwhile = _MOST_PADDING * sum(piece.tile.pixels for piece in batch) + _FREE_PADDING
    if len(batch) == 1 or len(batch) * height * width <= min(most_pixels(batch[0].job), worthwhile):
        return [batch]
    return [part for half in halves(batch) for part in _packed(half)]


def _share_out_on_device(batch: Batch, pictures: Tensor) -> None:
    """Copy each picture out of its batch, so that holding one does not keep the batch in memory."""
    for piece, picture in zip(batch, pictures, strict=True):
        job, kept = piece.job, picture[piece.source]
        if piece.is_whole:
            job.pixels = kept.clone(memory_format=torch.contiguous_format)
        elif job.pixels is not None:
            job.pixels[piece.target] = kept
