"""The worker processes as an executor for one request's batch, so that the pipeline's rule for retries applies."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from msdec.pipeline.executors import C, R, WorkerDiedError
from msdec.pipeline.executors.processes import Processes
from msdec.service.log import logger


@dataclass
class InWorkers:
    """Does each chunk at once: in an idle worker, or else `here`. One that has killed a worker waits for another."""

    processes: Processes
    here: Callable[[Any], Any]
    width = 1
    _has_killed: bool = False

    def submit(self, work: Callable[[C, int], R], chunk: C) -> Future[R]:
        future: Future[R] = Future()
        try:
            future.set_result(self.processes.run(work, chunk, waits=self._has_killed))
        except WorkerDiedError as error:
            logger.error("msdec: %s; another takes its place", error)
            self.processes.replace_dead()  # or workers that died while idle would count against the chunk
            self._has_killed = True
            future.set_exception(error)
        except Exception:  # there is no worker to be had; or a fault, which this thread meets again, and reports
            future.set_result(self.here(chunk))
        return future
