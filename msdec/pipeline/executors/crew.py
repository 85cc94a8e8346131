"""The executor for a command on GPUs: several worker processes share each one, as they share the cores.

A member costs a fixed time in Python, so one process can feed a GPU only a few thousand pictures a second.
"""

import threading
import warnings
from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from msdec.errors import MsdecWarning
from msdec.pipeline.executors import C, R
from msdec.pipeline.executors.processes import Processes, in_process
from msdec.pipeline.executors.threads import Threads


@dataclass(frozen=True)
class CrewPlan:
    """The worker processes that a stage asks for. Its functions must be picklable.

    Attributes:
        warm_up: Loads what the workers can share. It must not start CUDA.
        enter: Is called in each worker with its number, to take up its device.
    """

    size: int
    warm_up: Callable[[], object]
    enter: Callable[[int], object]


class Crew:
    """Uses this process's threads until its workers have started, which takes seconds. A short run skips them.

    They start once the first chunk is done, so that they find its kernels in the cache. See Note [Fork first, warm
    later] for why they come from a new interpreter.
    """

    def __init__(self, plan: CrewPlan, cores: int) -> None:
        self.width = plan.size
        self._plan, self._cores = plan, cores
        self._threads = Threads(cores)
        self._first: Future[Any] | None = None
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
            self._processes = Processes(self._plan.warm_up, self._plan.enter, is_fresh=True)
            self._starter = threading.Thread(target=self._bring_up, args=[self._processes], daemon=True)
            self._starter.start()
        return self._starter

    def submit(self, work: Callable[[C, int], R], chunk: C) -> Future[R]:
        """A worker's future can be cancelled at any time. `close` then interrupts the work."""
        if self._feeders is None:
            if self._first and self._first.done():
                self.start()
            early = self._threads.submit(work, chunk)
            self._first = self._first or early
            return early
        future: Future[R] = Future()
        self._feeders.submit(self._feed, work, chunk, future)
        return future

    def close(self) -> None:
        """Interrupt any work in progress, and wait until it has cleaned up."""
        if self._processes and self._starter:
            self._processes.close()
            self._starter.join()
        if self._feeders:
            self._feeders.shutdown(cancel_futures=True)

    def _bring_up(self, processes: Processes) -> None:
        faults = processes.start(self._plan.size)
        if faults:  # as when a GPU admits only one process, or has no memory for another
            message = f"{len(faults)} of {self._plan.size} worker processes did not start, so this may be slow"
            warnings.warn(f"{message}: {faults[0]}", MsdecWarning, stacklevel=1)
        if processes.alive:
            self.width = processes.alive
            self._feeders = ThreadPoolExecutor(self.width, "msdec-feeder")

    def _feed(self, work: Callable[[C, int], R], chunk: C, future: Future[R]) -> None:
        assert self._processes is not None
        with suppress(InvalidStateError):  # it has been cancelled meanwhile
            try:
                if not future.cancelled():
                    future.set_result(in_process(self._processes, work, chunk, -(-self._cores // self.width)))
            except Exception as error:
                future.set_exception(error)
