"""One batch on a device: an upload, the solver, and the pictures' way out."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from msdec.engine.batching import Batch, Job, Piece
from msdec.engine.transfer import Download, Event, Link, upload_with
from msdec.format.source import Payloads
from msdec.kernels.payloads import lay_out


@dataclass(frozen=True)
class Launched:
    """Work that the device may still be doing.

    Attributes:
        download: The pictures if they are wanted on the host, and then a flag for each job in `checked`.
        pictures_shape: Of the pictures in `download`, if they are there.
    """

    pieces: list[Piece]
    checked: list[Job]
    download: Download | None
    pictures_shape: torch.Size | None
    done: Event | None

    def collect(self) -> None:
        """Wait for what comes back to the host, if anything does, and give each job its share."""
        if self.download is None:
            return
        received = self.download.wait()
        flags_start = len(received) - len(self.checked)
        for job, flag in zip(self.checked, received[flags_start:].tolist(), strict=True):
            job.is_suspect |= bool(flag)
        if self.pictures_shape is not None:
            _share_out_on_host(self.pieces, received[:flags_start].reshape(self.pictures_shape))


def launch(batch: Batch, link: Link, to_host: bool) -> Launched:
    """Queue all of a batch's work, and wait for none of it."""
    levels, extents, faults = _levels_on_device(batch, link)
    pictures = batch.first.solver(levels, max(job.header.subimages for job, _ in batch.pieces), extents)
    checked = [] if faults is None else [job for job, _ in batch.pieces]
    if not batch.first.mixes_sizes:  # the CPU, where each operation of torch's would give the GIL away
        _share_out_on_host(batch.pieces, pictures.numpy())
        return Launched([], [], None, None, None)
    if not to_host and pictures.device.type != "cpu":
        _share_out_on_device(batch.pieces, pictures)
        return Launched(batch.pieces, checked, None if faults is None else link.download(faults), None, link.mark())
    wanted = pictures.flatten() if faults is None else torch.cat([pictures.flatten(), faults])
    return Launched(batch.pieces, checked, link.download(wanted), pictures.shape, link.mark())


def decode_apart(job: Job, link: Link) -> Launched:
    """Decode the payloads of a picture that is to be tiled, and leave its levels on the device."""
    levels, _, faults = _levels_on_device(Batch([Piece(job, job.whole)]), link)
    assert faults is not None
    download = link.download(faults)
    job.levels = levels[0]
    return Launched([], [job], download, None, None)


def _levels_on_device(batch: Batch, link: Link) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """uint8 (B, C, H, W) levels; their extents, if sizes are mixed; and from payloads, a uint8 flag for each fault."""
    first, pieces = batch.first, batch.pieces
    if not first.mixes_sizes:
        return torch.from_numpy(_stacked(pieces)), None, None
    shape = (len(pieces), first.header.channels, *batch.slot)
    sizes = np.array([(tile.read.height, tile.read.width, job.header.subimages) for job, tile in pieces], np.int32)
    if isinstance(first.levels, Payloads):
        return _decoded_on_device(batch, link, shape, sizes)
    if isinstance(first.levels, Tensor):
        extents, _ = upload_with(link, [sizes], (0,)).send()
        levels = first.levels.new_empty(shape)
        _fill_slots(levels, pieces)
        return levels, extents, None
    upload = upload_with(link, [sizes], shape)
    _fill_slots(upload.body, pieces)
    extents, levels = upload.send()
    return levels, extents, None


def _stacked(pieces: list[Piece]) -> np.ndarray:
    arrays = [job.levels[tile.read.slices] for job, tile in pieces if isinstance(job.levels, np.ndarray)]
    return np.ascontiguousarray(arrays[0])[None] if len(arrays) == 1 else np.stack(arrays)


def _fill_slots(slots: np.ndarray | Tensor, pieces: list[Piece]) -> None:
    for slot, (job, tile) in zip(slots, pieces, strict=True):
        assert not isinstance(job.levels, Payloads)
        slot[:, : tile.read.height, : tile.read.width] = job.levels[tile.read.slices]


def _decoded_on_device(
    batch: Batch, link: Link, shape: tuple[int, ...], sizes: np.ndarray
) -> tuple[Tensor, Tensor, Tensor]:
    streams = [job.levels for job, _ in batch.pieces if isinstance(job.levels, Payloads)]
    table, data = lay_out(streams)
    upload = upload_with(link, [sizes, table], (len(data),))
    upload.body[:] = np.frombuffer(data, np.uint8)
    extents, stripes, payloads = upload.send()
    assert batch.first.decode_payloads is not None
    levels, faults = batch.first.decode_payloads(batch.first.header, stripes, payloads, shape)
    return levels, extents, faults


def _share_out_on_device(pieces: list[Piece], pictures: Tensor) -> None:
    """Each picture gets memory of its own, so that keeping one does not keep its batch."""
    for piece, picture in zip(pieces, pictures, strict=True):
        job, kept = piece.job, picture[piece.tile.kept_of_result.slices]
        if piece.is_whole:
            job.pixels = kept.clone(memory_format=torch.contiguous_format)
        elif job.pixels is not None:
            job.pixels[piece.tile.kept.slices] = kept


def _share_out_on_host(pieces: list[Piece], pictures: np.ndarray) -> None:
    for piece, picture in zip(pieces, pictures, strict=True):
        job, kept = piece.job, picture[piece.tile.kept_of_result.slices]
        if piece.is_whole:
            try:
                job.pixels = torch.empty(kept.shape, dtype=torch.uint8, device="cpu")
            except (MemoryError, RuntimeError):
                job.fail_for_memory()
        if job.pixels is not None:
            job.pixels.numpy()[piece.tile.kept.slices] = kept
