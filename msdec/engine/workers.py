"""The threads that do msdec's work on the host. Never imports torch.

Note [One pool, shared in turns]
--------------------------------
The host's cores serve every device, so a process has one pool, as wide as its widest caller has asked for. Tasks get
a core in the order in which they came. A long task is made of units, and between two units it calls `give_way`: if
others are waiting, it goes to the back of the queue. So a small task waits for about one unit, and a large one is
never starved.

A thread that spreads units over the pool works on them too, and never waits for a helper that has not started. Tasks
can therefore spread their own work without deadlock.
"""

import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial
from typing import ParamSpec, TypeVar

from msdec.engine.cores import thread_count

P = ParamSpec("P")
T = TypeVar("T")
R = TypeVar("R")

Task = Callable[[], None]

_THREAD_NAME = "msdec-pool"
_TURN_SECONDS = 0.05  # a task keeps its core for this long before it gives way, so that short ones run through


class AbandonedError(Exception):
    """The work was dropped, since nobody waits for it."""


class _Pool:
    """See Note [One pool, shared in turns]."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.threads = ThreadPoolExecutor(sys.maxsize, thread_name_prefix=_THREAD_NAME)  # starts them only as needed
        self._lock = threading.Lock()
        self._queue: deque[Task | threading.Event] = deque()  # an event stands for a task that has given way
        self._cores = 0
        self._running = 0
        self._turn = threading.local()

    def start(self, task: Task, cores: int) -> None:
        with self._lock:
            self._cores = max(self._cores, cores)
            self._queue.append(task)
            self._fill_cores()

    def give_way(self) -> None:
        began = getattr(self._turn, "began", None)
        if began is None or not self._queue or time.monotonic() - began < _TURN_SECONDS:
            return
        next_turn = threading.Event()
        with self._lock:
            self._queue.append(next_turn)
            self._running -= 1
            self._fill_cores()
        next_turn.wait()
        self._turn.began = time.monotonic()

    def _fill_cores(self) -> None:
        while self._queue and self._running < self._cores:
            entry = self._queue.popleft()
            self._running += 1
            if isinstance(entry, threading.Event):
                entry.set()
                continue
            try:
                self.threads.submit(self._work, entry)
            except RuntimeError:  # the interpreter is shutting down, and nobody waits for the task
                self._running -= 1

    def _work(self, task: Task | None) -> None:
        while task is not None:
            self._turn.began = time.monotonic()
            task()
            task = self._next_task()
        self._turn.began = None

    def _next_task(self) -> Task | None:
        """The next in the queue, if this thread can run it. Otherwise the thread gives up its core."""
        with self._lock:
            if self._queue and not isinstance(entry := self._queue[0], threading.Event):
                self._queue.popleft()
                return entry
            self._running -= 1
            self._fill_cores()
            return None


_pool = _Pool()
if hasattr(os, "register_at_fork"):  # a child inherits the pool but not its threads
    os.register_at_fork(after_in_child=_pool.reset)


def is_pool_thread() -> bool:
    return threading.current_thread().name.startswith(_THREAD_NAME)


def give_way() -> None:
    """Between two units of a long task, let the tasks that are waiting have a turn."""
    _pool.give_way()


class Workers:
    """One caller's use of the pool.

    Args:
        threads: How many cores it may use; see `thread_count`. With one, `map` and `stream` stay on its thread.
        most_tasks: How many of its tasks may have started. By default `threads`; more lets short ones overtake.
        urgent: Its tasks are brief and must not wait for a core, so they run beside whatever else is running.
    """

    def __init__(self, threads: int | None = None, *, most_tasks: int | None = None, urgent: bool = False) -> None:
        self.threads = thread_count(threads)
        self._room = most_tasks or self.threads
        self._urgent = urgent
        self._backlog: deque[Task] = deque()
        self._lock = threading.Lock()

    def submit(self, function: Callable[P, R], *arguments: P.args, **keywords: P.kwargs) -> Future[R]:
        """Run `function` on the pool."""
        future: Future[R] = Future()
        task = partial(self._run, partial(function, *arguments, **keywords), future)
        with self._lock:
            if not self._room:
                self._backlog.append(task)
                return future
            self._room -= 1
        self._start(task)
        return future

    def map(self, function: Callable[[T], R], units: Sequence[T]) -> list[R]:
        """`function` of each unit, in order, worked out by this thread and by any that are free to help."""
        if len(units) == 1:
            return [function(units[0])]
        spread = _Spread(function, units)
        helpers = [self.submit(spread.work) for _ in range(min(self.threads, len(units)) - 1)]
        try:
            spread.work()
        finally:
            for helper in helpers:
                helper.cancel()
            spread.close()
        return spread.results()

    def stream(
        self, function: Callable[[T], R], items: Iterable[T], share_of: Callable[[T], float] = lambda _: 0
    ) -> Generator[R, None, None]:
        """`function` of each item, in order, working ahead by about two items for each thread.

        Args:
            share_of: How much of one thread's allowance of memory an item takes. Large items are fewer in flight.
        """
        if self.threads == 1:
            yield from map(function, items)
            return
        running: deque[tuple[Future[R], float]] = deque()
        try:
            for item in items:
                share = share_of(item)
                while running and self._is_full(len(running), share + sum(it for _, it in running)):
                    yield running.popleft()[0].result()
                running.append((self.submit(function, item), share))
            while running:
                yield running.popleft()[0].result()
        finally:
            wait([future for future, _ in running if not future.cancel()])

    def _is_full(self, count: int, shares: float) -> bool:
        return count > 2 * self.threads or shares > self.threads

    def _start(self, task: Task) -> None:
        if self._urgent:
            _pool.threads.submit(task)
        else:
            _pool.start(task, self.threads)

    def _run(self, function: Callable[[], R], future: Future[R]) -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(function())
            except BaseException as error:
                future.set_exception(error)
        with self._lock:
            if not self._backlog:
                self._room += 1
                return
            task = self._backlog.popleft()
        self._start(task)


class _Spread:
    """The units of one `Workers.map`, which several threads take in turn. The first failure ends the taking."""

    def __init__(self, function: Callable[[T], object], units: Sequence[T]) -> None:
        self._waiting = deque(enumerate(partial(function, unit) for unit in units))
        self._results: list = [None] * len(units)
        self._failures: dict[int, BaseException] = {}
        self._in_hand = 0
        self._changed = threading.Condition()

    def work(self) -> None:
        while taken := self._take():
            index, unit = taken
            try:
                self._results[index] = unit()
            except BaseException as error:
                self._failures[index] = error
            with self._changed:
                self._in_hand -= 1
                self._changed.notify_all()
            if self._waiting:
                give_way()

    def close(self) -> None:
        """Let no further unit start, and wait for those that have."""
        with self._changed:
            self._waiting.clear()
            self._changed.wait_for(lambda: self._in_hand == 0)

    def results(self) -> list:
        if self._failures:
            raise self._failures[min(self._failures)]
        return self._results

    def _take(self) -> tuple[int, Callable[[], object]] | None:
        with self._changed:
            if self._failures or not self._waiting:
                return None
            self._in_hand += 1
            return self._waiting.popleft()
