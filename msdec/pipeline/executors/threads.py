"""The executors for this process's own threads: those that compute, and those that wait for a network."""

import os
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import Any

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


class Transfers:
    """Threads for requests to a store, which spend their time waiting, and so are many."""

    width = 16

    def __init__(self) -> None:
        self._running: set[Future[Any]] = set()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._running.clear)

    def submit(self, work: Callable[[C, int], R], chunk: C) -> Future[R]:
        future = pool_of(self.width, "msdec-transfer").submit(work, chunk, 1)
        self._running.add(future)
        future.add_done_callback(self._running.discard)
        return future

    def wait_until_idle(self) -> None:
        wait(list(self._running))


TRANSFERS = Transfers()
