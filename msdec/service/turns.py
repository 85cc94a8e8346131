"""Sharing a few cores fairly between long tasks."""

import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from msdec.engine.threads import THREAD_NAME

T = TypeVar("T")

_TURN_SECONDS = 0.05  # a task keeps its core for this long before it gives way, so that short ones run through


class Turns:
    """Runs `cores` tasks at once, first come, first served. A task that yields goes to the back of the queue."""

    def __init__(self, cores: int) -> None:
        self._threads = ThreadPoolExecutor(sys.maxsize, THREAD_NAME)  # `Capacity` bounds the tasks
        self._free = cores
        self._queue: deque[threading.Event] = deque()
        self._lock = threading.Lock()
        self._turn = threading.local()

    def submit(self, task: Callable[..., T], *arguments: Any) -> Future[T]:
        def in_turn() -> T:
            self._wait_for_turn()
            try:
                return task(*arguments)
            finally:
                self._leave()

        return self._threads.submit(in_turn)

    def give_way(self) -> None:
        """Between two units of a long task, let those that are waiting have a turn. Other threads pass through."""
        if self._queue and time.monotonic() - getattr(self._turn, "began", float("inf")) >= _TURN_SECONDS:
            self._leave()
            self._wait_for_turn()

    def _wait_for_turn(self) -> None:
        ticket = threading.Event()
        with self._lock:
            if self._free:
                self._free -= 1
                ticket.set()
            else:
                self._queue.append(ticket)
        ticket.wait()
        self._turn.began = time.monotonic()

    def _leave(self) -> None:
        with self._lock:
            if self._queue:
                self._queue.popleft().set()
            else:
                self._free += 1
