"""The engine: all decoding on one device goes through its `decode`."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from msdec.engine.batching import Job
from msdec.engine.call import Call
from msdec.engine.catalogue import Catalogue
from msdec.engine.devices import CPU, fault_of, torch_threads
from msdec.engine.prepare import Prepared
from msdec.engine.request import Request
from msdec.engine.transfer import Event, Link, as_image, link_to
from msdec.engine.workers import Workers
from msdec.errors import LimitError, MsdecError
from msdec.format.header import Header
from msdec.format.source import Payloads

CPU_MEMORY, DEVICE_MEMORY = 128 << 20, 2 << 30  # default working memory: for each thread, and for a GPU


@dataclass(frozen=True)
class Picture:
    """A decoded stream.

    Attributes:
        pixels: uint8 of shape (C, H, W).
        header: Its `subimages` says how many were used.
        problem: Why the stream gave no more, if it is cut or damaged.
        ready: On CUDA, when `pixels` will be complete. Only another stream than the caller's needs it; see `hand_over`.
    """

    pixels: Tensor
    header: Header
    problem: MsdecError | None = None
    ready: Event | None = None

    def image(self) -> np.ndarray:
        return as_image(self.pixels)


def _never() -> bool:
    return False


class Engine:
    """Owns a device's memory budget, and its warm kernels and weights. Safe to share between threads.

    Work is done in batches of bounded size. Between two of them, other callers get a turn.

    Attributes:
        fault: Why the device has failed for good, if it has.
    """

    def __init__(self, device: torch.device, catalogue: Catalogue | None = None, link: Link | None = None) -> None:
        self.device = device
        self.fault: str | None = None
        self._catalogue = catalogue or Catalogue(device)
        self._link = link or link_to(device)
        # Threads take turns to queue work on a GPU, so that they share one memory budget.
        self._device_lock = nullcontext() if device == CPU else threading.Lock()

    def check(self, request: Request) -> None:
        """Raise now if `request` could serve no stream at all."""
        self._catalogue.check(request)

    def decode(
        self,
        streams: Sequence[Prepared],
        workers: Workers,
        *,
        to_host: bool = False,
        is_abandoned: Callable[[], bool] = _never,
    ) -> list[Picture | MsdecError]:
        """A picture for each stream, or the error that is its own fault, in order.

        Args:
            workers: The caller's share of the host's cores.
            to_host: Bring the pictures back from the device.
            is_abandoned: Asked between batches. If it is true, `AbandonedError` is raised.
        """
        jobs = self._jobs(streams, workers)
        call = Call(self.device, self._link, self._turn, to_host, is_abandoned)
        try:
            call.complete([job for job in jobs if isinstance(job, Job)], workers)
        except RuntimeError:
            self.fault = self.fault or fault_of(self.device)
            raise
        ready = None if to_host else self._link.mark()
        results: list[Picture | MsdecError] = []
        for prepared, job in zip(streams, jobs, strict=True):
            if isinstance(job, MsdecError):
                results.append(job)
            elif job.is_suspect:  # the host's decoder tells what is wrong, and how much can be saved
                results.append(self._from_host_levels(prepared, workers, to_host))
            elif job.error:
                results.append(job.error)
            else:
                assert job.pixels is not None
                results.append(Picture(job.pixels, job.header, job.problem, ready))
        return results

    def _from_host_levels(self, prepared: Prepared, workers: Workers, to_host: bool) -> Picture | MsdecError:
        try:
            return self.decode([Prepared(prepared.request, prepared.frame())], workers, to_host=to_host)[0]
        except MsdecError as error:
            return error

    def _jobs(self, streams: Sequence[Prepared], workers: Workers) -> list[Job | MsdecError]:
        if any(isinstance(it.content, Payloads) and not self._catalogue.mixes_sizes(it.request) for it in streams):
            return workers.map(self._job, streams)  # the CPU decodes the payloads on its way
        return [self._job(prepared) for prepared in streams]

    def _job(self, prepared: Prepared) -> Job | MsdecError:
        request, content = prepared.request, prepared.content
        try:
            solver = self._catalogue.solver(request, content.header)
            decode_payloads = self._catalogue.payload_decoder(request) if isinstance(content, Payloads) else None
            if decode_payloads is None:
                content = prepared.frame()
        except MsdecError as error:
            return error
        except MemoryError:
            return LimitError("there is not enough memory for it")
        memory = request.memory or (CPU_MEMORY if self.device == CPU else DEVICE_MEMORY)
        return Job(
            header=content.header,
            problem=content.problem,
            levels=content if isinstance(content, Payloads) else content.levels,
            solver=solver,
            most_pixels=max(memory // solver.bytes_per_pixel, 1),
            mixes_sizes=self._catalogue.mixes_sizes(request),
            decode_payloads=decode_payloads,
        )

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """The right to queue work. What it makes is an ordinary tensor, whatever mode the calling thread is in."""
        ordinary = torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext()
        with self._device_lock, torch_threads(1), ordinary:
            yield


_engines: dict[torch.device, Engine] = {}


def engine_for(device: torch.device) -> Engine:
    """The one engine of a device from `find_device`."""
    return _engines.get(device) or _engines.setdefault(device, Engine(device))


def _forget_other_devices() -> None:
    for device in [it for it in _engines if it != CPU]:
        del _engines[device]


if hasattr(os, "register_at_fork"):  # a child must not inherit a lock that another thread held, or a GPU's streams
    os.register_at_fork(after_in_child=_forget_other_devices)
