"""The engine: all decoding on one device goes through its `decode`."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from msdec.engine.batching import Job, grouped
from msdec.engine.catalogue import Catalogue
from msdec.engine.device_call import DeviceCall
from msdec.engine.devices import CPU, describe_device, fault_of, torch_threads
from msdec.engine.host_call import HostCall
from msdec.engine.prepare import DEVICE_MEMORY, Prepared
from msdec.engine.request import Request
from msdec.engine.transfer import Event, Link, as_image, link_to
from msdec.engine.workers import Workers
from msdec.errors import LimitError, MsdecError, is_out_of_memory
from msdec.format.header import Header

CPU_MEMORY = 128 << 20  # each thread's working memory, by default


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

    Args:
        link: A stand-in for a GPU's. With one, even the CPU batches as a GPU does.

    Attributes:
        fault: Why the device has failed for good, if it has.
    """

    def __init__(self, device: torch.device, catalogue: Catalogue | None = None, link: Link | None = None) -> None:
        self.device = device
        self.fault: str | None = None
        self._catalogue = catalogue or Catalogue(device)
        self._link = link or link_to(device)
        self._is_host = device == CPU and link is None
        # Threads take turns to queue work on a GPU, so that they share one memory budget.
        self._device_lock = nullcontext() if device == CPU else threading.Lock()

    def check(self, request: Request) -> None:
        """Raise now if `request` could serve no stream at all."""
        self._catalogue.check(request)

    def describe(self, request: Request) -> str:
        """The device, and the code that runs on it. A GPU's kernels are tried now, if they have not been."""
        with self._device_lock:
            return f"{describe_device(self.device)} with {self._catalogue.describe_kernels(request)}"

    def decodes_payloads(self, request: Request) -> bool:
        """Whether the device takes over the entropy decoding of `ans` streams, when it has enough of them."""
        return not self._is_host and self._catalogue.payload_decoder(request) is not None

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
        with self._device_lock:  # a first use loads weights and tries kernels
            jobs = [self._job(prepared) for prepared in streams]
        try:
            for group in grouped((job for job in jobs if isinstance(job, Job)), lambda it: it.stream.request.kernels):
                kind = HostCall if self._is_host and group[0].stream.request.kernels != "triton" else DeviceCall
                call = kind(self.device, self._catalogue, self._link, self._turn, workers, to_host, is_abandoned)
                call.complete(group)
        except RuntimeError:
            self.fault = self.fault or fault_of(self.device)
            raise
        ready = None if to_host else self._link.mark()
        return [_result(job, ready) if isinstance(job, Job) else job for job in jobs]

    def _job(self, prepared: Prepared) -> Job | MsdecError:
        request, content = prepared.request, prepared.content
        try:
            solver = self._catalogue.solver(request, content.header)
        except MsdecError as error:
            return error
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            return LimitError(f"{self.device} is out of memory; free some, or use another device")
        memory = request.memory or (CPU_MEMORY if self.device == CPU else DEVICE_MEMORY)
        return Job(prepared, content.header, content.problem, solver, memory)

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """The right to queue work. What it makes is an ordinary tensor, whatever mode the calling thread is in."""
        ordinary = torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext()
        with self._device_lock, torch_threads(1), ordinary:
            yield


def _result(job: Job, ready: Event | None) -> Picture | MsdecError:
    if job.error:
        return job.error
    assert job.pixels is not None
    return Picture(job.pixels, job.header, job.problem, ready)


_engines: dict[torch.device, Engine] = {}


def engine_for(device: torch.device) -> Engine:
    """The one engine of a device from `find_device`."""
    return _engines.get(device) or _engines.setdefault(device, Engine(device))  # if two threads make one, one is kept


def _forget_other_devices() -> None:
    for device in [it for it in _engines if it != CPU]:
        del _engines[device]


if hasattr(os, "register_at_fork"):  # a child must not inherit a lock that another thread held, or a GPU's streams
    os.register_at_fork(after_in_child=_forget_other_devices)
