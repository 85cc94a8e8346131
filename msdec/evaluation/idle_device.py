"""A stand-in for a GPU that takes no time, to measure what is left for the host."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import cycle
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from msdec.engine.catalogue import Catalogue
from msdec.engine.devices import CPU
from msdec.engine.engine import Engine
from msdec.engine.fleet import Fleet
from msdec.engine.job import Job
from msdec.engine.request import Request
from msdec.engine.transfer import Download
from msdec.format.header import Header
from msdec.kernels.payloads import Decoded, DecodePayloads, Stripes
from msdec.pipeline.decoding import Decode
from msdec.reconstruct.methods.base import Solution
from msdec.reconstruct.solvers import Solver

_META = torch.device("meta")


@dataclass(frozen=True)
class IdleDecode(Decode):
    """The stage for decoding, on a device whose launches cost nothing. It plans, stages and shares out as for a GPU.

    Attributes:
        pictures: A file from `save_pictures`. The device's own are blank, and would be written far too quickly.
    """

    pictures: Path | None = None

    @property
    def fleet(self) -> Fleet:
        return _idle_fleet()

    def _file(self, job: Job) -> bytes:
        if self.pictures:
            job.pixels = next(_real_pictures(self.pictures)[job.picture().shape])
        return super()._file(job)


def save_pictures(pictures: Sequence[np.ndarray], folder: Path) -> Path:
    """Keep (H, W) or (H, W, 3) pictures where every worker process finds them."""
    np.savez(path := folder / "pictures.npz", *(np.atleast_3d(it).transpose(2, 0, 1) for it in pictures))
    return path


@lru_cache(maxsize=1)
def _real_pictures(path: Path) -> dict[torch.Size, Iterator[Tensor]]:
    with np.load(path) as file:
        pictures = [torch.from_numpy(it).contiguous() for it in file.values()]
    shapes = {it.shape for it in pictures}
    return {shape: cycle([it for it in pictures if it.shape == shape]) for shape in shapes}


@cache
def _idle_fleet() -> Fleet:
    return Fleet([Engine(_META, _IdleCatalogue(CPU), _IdleLink())])


class _IdleCatalogue(Catalogue):
    def solver(self, request: Request, header: Header) -> Solver:
        return _idle_twin(super().solver(request, header))

    def describe_kernels(self, request: Request) -> str:
        return "no kernels: it is idle"

    def _kernels(self, request: Request) -> str:
        return "torch"

    def payload_decoder(self, request: Request) -> DecodePayloads:
        return _decode_nothing

    def may_decode_payloads(self, request: Request) -> bool:
        return True


@cache
def _idle_twin(solver: Solver) -> Solver:
    operations = replace(solver.operations, from_levels=lambda levels, *_: levels, to_rgb=_three_channels)
    return replace(solver, operations=operations, estimate=lambda levels, *_: Solution(levels))


def _three_channels(luma: Tensor, *_: object) -> Tensor:
    return _blank(len(luma), 3, *luma.shape[2:])


def _decode_nothing(batch: Stripes, _table: Tensor, _data: Tensor) -> Decoded:
    return Decoded(_blank(batch.pictures), lambda _origins, _extents, shape: _blank(*shape))


def _blank(*shape: int) -> Tensor:
    return torch.empty(shape, dtype=torch.uint8, device=_META)


class _IdleLink:
    """Like torch's pinned allocator, it uses its buffers again."""

    def __init__(self) -> None:
        self._staged = self._zeros = torch.zeros(0, dtype=torch.uint8)

    def staging_buffer(self, size: int) -> Tensor:
        if len(self._staged) < size:
            self._staged = torch.zeros(size, dtype=torch.uint8)
        return self._staged[:size]

    def upload(self, staged: Tensor) -> Tensor:
        return torch.empty_like(staged, device=_META)

    def download(self, tensor: Tensor) -> Download:
        if len(self._zeros) < tensor.numel():
            self._zeros = torch.zeros(tensor.numel(), dtype=torch.uint8)
        return Download(self._zeros[: tensor.numel()])

    def mark(self) -> None:
        return None
