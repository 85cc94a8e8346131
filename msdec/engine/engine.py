"""The engine: all decoding on one device goes through its `decode`."""

import os
import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import torch

from msdec.engine.batch_size import CPU_MEMORY, DEVICE_MEMORY
from msdec.engine.batching import Piece, cuts_of, grouped
from msdec.engine.catalogue import Catalogue
from msdec.engine.device_call import DeviceCall
from msdec.engine.devices import CPU, describe_device, fault_of
from msdec.engine.host_call import HostCall
from msdec.engine.job import Job
from msdec.engine.request import Request
from msdec.engine.sequence import NO_PAST, Past
from msdec.engine.sequence_call import SequenceCall
from msdec.engine.stack import Stack
from msdec.engine.transfer import Link, link_to
from msdec.errors import MsdecError, NoMemoryError, is_out_of_memory
from msdec.format.settings import Overflow


class Engine:
    """Owns a device's memory budget, and its loaded kernels and weights. It is thread-safe.

    Args:
        link: A stand-in for a GPU's. With one, even the CPU batches as a GPU does.

    Attributes:
        fault: Why the device has failed permanently, if it has.
        lock: Gives the right to queue work. Threads take turns on a GPU, so that they share one memory budget.
    """

    def __init__(self, device: torch.device, catalogue: Catalogue | None = None, link: Link | None = None) -> None:
        self.device = device
        self.fault: str | None = None
        self.catalogue = catalogue or Catalogue(device)
        self.is_host = device == CPU and link is None
        self._link = link or link_to(device)
        self.lock = nullcontext() if device == CPU else threading.Lock()

    def describe(self, request: Request) -> str:
        """Name the device, and the code that runs on it. A GPU's kernel is known to fail only once it is used."""
        return f"{describe_device(self.device)} with {self.catalogue.describe_kernels(request)}"

    def decode(
        self,
        jobs: Sequence[Job],
        threads: int = 1,
        *,
        to_host: bool = False,
        into: Stack | None = None,
        after: Past | None = None,
        between_units: Callable[[], object] = lambda: None,
    ) -> Past:
        """Leave each job with its pixels, or with the error that is its own fault.

        Args:
            threads: How many of the host's cores to use.
            to_host: Bring the pictures back from the device. Those of a sequence stay there.
            into: Takes the pictures, in place of the jobs, which share one request. No device is then waited for.
            after: The jobs are a camera's next frames, and this is what is remembered of its earlier ones.
            between_units: Called before each unit of work, on the thread that is to do it. It may wait, or raise.

        Returns:
            For a sequence, what is remembered after these frames.
        """
        with self.lock:  # a first use loads weights
            for job in jobs:
                self._equip(job)
        common = self.device, self.lock, threads, to_host, into, between_units
        sound = [job for job in jobs if job.error is None]
        try:
            if after is not None:
                alone = partial(self.decode, threads=threads, between_units=between_units)
                call = SequenceCall(*common, self.catalogue, alone, after)
                call.complete(sound)
                return call.past
            for group in grouped(sound, lambda it: it.request.kernels):
                if self.is_host and group[0].request.kernels != "triton":
                    HostCall(*common).complete(group)
                else:
                    DeviceCall(*common, self.catalogue, self._link).complete(group)
        except RuntimeError:
            self.fault = self.fault or fault_of(self.device)
            raise
        return NO_PAST

    def _equip(self, job: Job) -> None:
        job.memory = job.request.memory or (CPU_MEMORY if self.device == CPU else DEVICE_MEMORY)
        try:
            job.solver = self.catalogue.solver(job.request, job.header)
            if job.region and job.header.overflow is not Overflow.WRAP:  # unwrapping takes the whole picture
                wanted = [cut.place for cuts in cuts_of([Piece.of(job)]) for cut in cuts]
                job.frame = replace(job.frame, wanted=wanted)
        except MsdecError as error:
            job.error = error.detached()
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            job.error = NoMemoryError(f"{self.device} is out of memory; free some, or use another device")


_engines: dict[torch.device, Engine] = {}


def engine_for(device: torch.device) -> Engine:
    """Return the one engine of a device from `find_device`."""
    return _engines.get(device) or _engines.setdefault(device, Engine(device))  # if two threads make one, one is kept


def _forget_other_devices() -> None:
    for device in [it for it in _engines if it != CPU]:
        del _engines[device]


if hasattr(os, "register_at_fork"):  # a child must not inherit a lock that another thread held, or a GPU's streams
    os.register_at_fork(after_in_child=_forget_other_devices)
