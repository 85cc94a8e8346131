"""The executor for this process's own threads."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass

from msdec.engine.threads import pool_of
from msdec.pipeline.executors import C, R


@dataclass
class Threads:
    """Shares the engine's pool, so a large picture spreads over free threads. A width of 1 uses the caller's."""

    width: int

    def submit(self, work: Callable[[C, int], R], chunk: C) -> Future[R]:
        if self.width > 1:
            return pool_of(self.width).submit(work, chunk, self.width)
        done: Future[R] = Future()
        done.set_result(work(chunk, 1))
        return done
