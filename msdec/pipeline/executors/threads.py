"""The executor for this process's own threads."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass

from msdec.engine.threads import pool_of
from msdec.pipeline.executors import C, R


@dataclass
class Threads:
    """Shares the engine's pool, so a large picture spreads over free threads.

    With a width of 1, each chunk is done at once on the caller's thread, from where it may spread over `lone_cores`.
    """

    width: int
    lone_cores: int = 1

    def submit(self, work: Callable[[C, int], R], chunk: C) -> Future[R]:
        if self.width > 1:
            return pool_of(self.width).submit(work, chunk, self.width)
        done: Future[R] = Future()
        done.set_result(work(chunk, self.lone_cores))
        return done
