"""The executor for a command on one machine: threads at first, and worker processes once the run turns out long.

A member costs a fixed time in Python, so one process can fill only a few cores, or feed a GPU only a few thousand
pictures a second. A library must not use it, since its caller may hold locks that a fork would inherit.
"""

import threading
import warnings
from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from queue import Empty
from typing import Any, cast

from msdec.errors import MsdecWarning
from msdec.pipeline.executors import C, R
from msdec.pipeline.executors.processes import Processes, nothing
from msdec.pipeline.executors.threads import TRANSFERS, Threads
from msdec.pipeline.items import share_of_room

_WARM_UP = 8  # chunks for each thread before a run on the CPU counts as long


@dataclass(frozen=True)
class CrewPlan:
    """The worker processes that a stage asks for. Its functions must be picklable.

    Attributes:
        warm_up: Loads what the workers can share. It must not start CUDA.
        enter: Is called in each worker with its number, to take up its device.
    """

    size: int
    on_gpus: bool = False
    warm_up: Callable[[], object] = nothing
    enter: Callable[[int], object] = nothing


class Crew:
    """Uses this process's threads until its workers are up. A short run never starts them.

    On the CPU they are forked warm, in a moment when no thread is at work. For GPUs they come from a new interpreter,
    which takes seconds; see Note [Fork first, warm later]. Those start in the background once the first chunk is done,
    so that they find its kernels in the cache.
    """

    def __init__(self, plan: CrewPlan, cores: int) -> None:
        self.plan, self.width = plan, plan.size
        self._cores = cores
        self._threads = Threads(cores)
        self._early: list[Future[Any]] = []
        self._processes: Processes | None = None
        self._starter: threading.Thread | None = None
        self._feeders: ThreadPoolExecutor | None = None

    @property
    def is_up(self) -> bool:
        """Whether the work now goes to worker processes."""
        return self._feeders is not None

    def start(self) -> threading.Thread:
        """Start the workers in the background, unless that has been done. Returns the thread that waits for them."""
        if self._starter is None:
            self._early.clear()
            self._processes = Processes(self.plan.warm_up, self.plan.enter, is_fresh=self.plan.on_gpus)
            self._starter = threading.Thread(target=self._bring_up, args=[self._processes], daemon=True)
            self._starter.start()
        return self._starter

    def submit(self, work: Callable[[C, int], R], chunk: C) -> Future[R]:
        """A worker's future can be cancelled at any time. `close` then interrupts the work."""
        self._start_if_long()
        is_huge = not self.plan.on_gpus and share_of_room(cast(Any, chunk)) > 1  # here it can spread over the cores
        if self._feeders is None or is_huge:
            future = self._threads.submit(work, chunk)
            if self._starter is None:
                self._early.append(future)
        else:
            self._feeders.submit(self._feed, work, chunk, future := Future())
        return future

    def close(self) -> None:
        """Interrupt any work in progress, and wait until it has cleaned up."""
        if self._processes and self._starter:
            self._processes.close()
            self._starter.join()
        if self._feeders:
            self._feeders.shutdown(cancel_futures=True)

    def _start_if_long(self) -> None:
        if self.plan.on_gpus:
            if self._early and self._early[0].done():
                self.start()
        elif len(self._early) >= _WARM_UP * self.width:
            wait(self._early)
            TRANSFERS.wait_until_idle()
            self.start().join()

    def _bring_up(self, processes: Processes) -> None:
        faults = processes.start(self.plan.size)
        if faults:  # as when a GPU admits only one process, or has no memory for another
            message = f"{len(faults)} of {self.plan.size} worker processes did not start, so this may be slow"
            warnings.warn(f"{message}: {faults[0]}", MsdecWarning, stacklevel=1)
        if processes.alive:
            self.width = processes.alive
            self._feeders = ThreadPoolExecutor(self.width, "msdec-feeder")

    def _feed(self, work: Callable[[C, int], R], chunk: C, future: Future[R]) -> None:
        with suppress(InvalidStateError):  # it has been cancelled meanwhile
            try:
                if not future.cancelled():
                    future.set_result(self._in_worker(work, chunk))
            except Exception as error:
                future.set_exception(error)

    def _in_worker(self, work: Callable[[C, int], R], chunk: C) -> R:
        """Do the work here if a dead worker could not be replaced."""
        assert self._processes is not None
        cores = -(-self._cores // self.width)
        with suppress(Empty):
            return self._processes.run(work, chunk, cores)
        return work(chunk, cores)
