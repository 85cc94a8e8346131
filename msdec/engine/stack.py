"""Resizing a call's pictures into one tensor, as torchvision's `resized_crop` does: bilinear, with antialiasing."""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.engine.batching import Batch, Piece
from msdec.engine.job import Job
from msdec.engine.transfer import Link, upload_with
from msdec.errors import SettingsError
from msdec.format.header import quantiser_of
from msdec.reconstruct.solvers import Task


class Stack:
    """Takes the pictures of `jobs`, in their order. Raises if they cannot share a tensor.

    Args:
        size: Height and width. Without one, the pictures must all have the same.
        dtype: uint8, or a floating-point type, for values from 0 to 1.
    """

    def __init__(self, jobs: Sequence[Job], size: tuple[int, int] | None, dtype: torch.dtype) -> None:
        sizes = {size} if size else {(job.area.height, job.area.width) for job in jobs}
        channels = {_channels_of(job) for job in jobs}
        if len(sizes) > 1:
            raise SettingsError("these pictures differ in size; give size=(height, width) to resize them")
        if len(channels) > 1:
            raise SettingsError('these pictures are both grey and colour; give the Decoder mode="RGB" or mode="GRAY"')
        self.places = {job: place for place, job in enumerate(jobs)}
        self._shape = len(jobs), channels.pop(), *sizes.pop()
        self._dtype = dtype
        self._tensor: Tensor | None = None

    def open(self, device: torch.device, takes_tiles: bool) -> None:
        """Make room. Tiles are summed in float32, where whole pictures go straight into the result."""
        if takes_tiles:
            self._tensor = torch.zeros(self._shape, dtype=torch.float32, device=device)
        else:
            self._tensor = torch.empty(self._shape, dtype=self._dtype, device=device)

    def put(self, job: Job) -> None:
        """Take a job's whole picture, on the host."""
        assert self._tensor is not None
        picture, job.pixels = job.picture()[None], None
        if self._dtype.is_floating_point:
            picture = picture.float()
        if picture.shape[2:] != self._shape[2:]:
            picture = F.interpolate(picture, self._shape[2:], mode="bilinear", antialias=True)
        self._tensor[self.places[job]] = _from_0_to_1(picture[0]) if self._dtype.is_floating_point else picture[0]

    def add(self, batch: Batch, pictures: Tensor, link: Link) -> None:
        """Take a solver's result on a device, by two matrix products. Resizing is linear, so tiles simply add up."""
        assert self._tensor is not None
        spans = np.array([_spans_of(piece) for piece in batch], np.int32)
        places = np.array([self.places[piece.job] for piece in batch], np.int32)
        spans_there, places_there, _ = upload_with(link, [spans, places], (0,)).send()
        rows, columns = (
            _weights(
                spans_there[:, axis], self._shape[2 + axis], pictures.shape[2 + axis], int(spans[:, axis, 1].max())
            )
            for axis in (0, 1)
        )
        with torch.autocast("cuda" if pictures.is_cuda else "cpu", enabled=False):  # whatever the caller has set
            narrowed = (pictures.float().flatten(1, 2) @ columns.mT).unflatten(1, pictures.shape[1:3])
            self._tensor.index_add_(0, places_there, rows[:, None] @ narrowed)

    def finish_sums(self) -> None:
        assert self._tensor is not None
        sums = _from_0_to_1(self._tensor) if self._dtype.is_floating_point else self._tensor.round_().clamp_(0, 255)
        self._tensor = sums.to(self._dtype)

    def result(self) -> Tensor:
        """Return the tensor, of shape (B, C, H, W), once no job is left with an error."""
        assert self._tensor is not None
        return self._tensor


def _channels_of(job: Job) -> int:
    return Task.of(job.header.layout, quantiser_of(job.header), job.request.demosaic, job.request.mode).channels


def _from_0_to_1(grey_values: Tensor) -> Tensor:
    return grey_values.div_(255).clamp_(0, 1)


def _spans_of(piece: Piece) -> list[tuple[int, int, int, int]]:
    """Return, for rows and for columns: where the job's area starts in the slot, its length, and what is kept of it."""
    area, kept = (it.moved(-piece.solved.top, -piece.solved.left) for it in (piece.job.area, piece.tile.kept))
    return [(area.top, area.height, kept.top, kept.bottom), (area.left, area.width, kept.left, kept.right)]


def _weights(spans: Tensor, outputs: int, inputs: int, longest: int) -> Tensor:
    """Return the weight of each line of a slot in each line of the result, shape (B, outputs, inputs).

    Each output takes a triangle of inputs around its centre. When shrinking, the triangle widens by the same factor.
    """
    start, length, first, end = spans.float().T[..., None, None]

    def places(count: int) -> Tensor:
        return torch.arange(count, dtype=torch.float32, device=spans.device)

    scale = length / outputs
    centres, radius = scale * (places(outputs)[:, None] + 0.5) - 0.5, scale.clamp(min=1)

    def triangle(lines: Tensor) -> Tensor:
        return (radius - (lines - centres).abs()).clamp_(min=0)

    totals = (triangle(places(longest)) * (places(longest) < length)).sum(2, keepdim=True)
    return triangle(places(inputs) - start) * ((places(inputs) >= first) & (places(inputs) < end)) / totals
