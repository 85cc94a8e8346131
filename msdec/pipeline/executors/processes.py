"""Worker processes on the CPU, for the commands' long runs and for a busy server.

Up to a quarter of the time for a small picture is spent in Python, so threads alone cannot fill more than a few cores.

Note [Fork first, warm later]
-----------------------------
A fork is safe only while no other thread is at work. So one child, the *nursery*, is forked at such a moment. It does
nothing but warm up, and fork a worker whenever it is sent a pipe for one. Workers thus share its loaded kernels and
weights, and a dead one can be replaced at any time. Each has a pipe of its own, so that either end sees the other die;
`ProcessPoolExecutor` shares one, and leaves its workers behind when it is killed.
"""

import gc
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection
from multiprocessing.reduction import recv_handle, send_handle
from queue import Empty, SimpleQueue
from typing import Any, NoReturn, cast

from msdec.pipeline.executors import C, R, WorkerDiedError
from msdec.pipeline.executors.threads import TRANSFERS, Threads
from msdec.pipeline.items import share_of_room

CAN_FORK = sys.platform == "linux"  # macOS has the call, but its system libraries do not survive it
_WARM_UP = 8  # chunks for each thread before a run counts as long


class Processes:
    """See Note [Fork first, warm later]. Its processes end when this one does, however that ends.

    Attributes:
        alive: How many workers there are.
        deaths: How many have died.
    """

    def __init__(self, warm_up: Callable[[], None] = lambda: None) -> None:
        self.alive = self.deaths = 0
        self._idle: SimpleQueue[Connection] = SimpleQueue()
        self._lock = threading.Lock()
        self._nursery, theirs = multiprocessing.Pipe()
        self._process = 0
        with theirs, suppress(OSError):  # `start` then finds that nobody is there
            self._process = os.fork()
            if self._process == 0:
                self._nursery.close()
                _run_nursery(theirs, warm_up)

    def start(self, count: int) -> None:
        """Wait until the nursery is warm and so many workers are ready, or have failed to start."""
        for _ in range(count):
            self._add_worker()

    def run(self, work: Callable[[C, int], R], chunk: C) -> R:
        """Have an idle worker do the work on one core. Raises `Empty` if there is none, and whatever `work` raises."""
        link = self._idle.get_nowait()
        try:
            link.send((work, chunk))
            result, error = link.recv()
        except (EOFError, OSError):
            self._replace(link)
            raise WorkerDiedError("a worker process died, perhaps for lack of memory") from None
        self._idle.put(link)
        if error:
            raise error
        return result

    def replace_dead(self) -> None:
        """Replace the workers that died while they were idle."""
        with suppress(Empty):
            for _ in range(self._idle.qsize()):
                link = self._idle.get_nowait()
                self._replace(link) if link.poll() else self._idle.put(link)

    def close(self) -> None:
        while not self._idle.empty():
            self._idle.get().close()
        self._nursery.close()
        if self._process:
            os.waitpid(self._process, 0)

    def _replace(self, link: Connection) -> None:
        link.close()
        with self._lock:
            self.alive, self.deaths = self.alive - 1, self.deaths + 1
        self._add_worker()

    def _add_worker(self) -> None:
        ours, theirs = multiprocessing.Pipe()
        with self._lock, suppress(EOFError, OSError):  # the nursery may have died too
            with theirs:
                send_handle(self._nursery, theirs.fileno(), self._process)
            ours.recv()
            self.alive += 1
            self._idle.put(ours)


class ThreadsThenProcesses:
    """The executor for a command: a run that turns out long moves to processes, which are then forked warm.

    A library must not use it, since its caller may hold locks that a fork would inherit.
    """

    def __init__(self, width: int) -> None:
        self.width = width
        self._threads = Threads(width)
        self._early: list[Future[Any]] = []
        self._processes: Processes | None = None

    def submit(self, work: Callable[[C, int], R], chunk: C) -> Future[R]:
        if self._processes is None and len(self._early) < _WARM_UP * self.width:
            self._early.append(future := self._threads.submit(work, chunk))
            return future
        if self._processes is None:
            wait(self._early)
            TRANSFERS.wait_until_idle()
            self._early, self._processes = [], Processes()
            self._processes.start(self.width)
        is_huge = share_of_room(cast(Any, chunk)) > 1  # it stays here, where it can spread over the cores
        return self._threads.submit(work if is_huge else partial(_in_process, self._processes, work), chunk)

    def close(self) -> None:
        if self._processes:
            self._processes.close()


def _in_process(processes: Processes, work: Callable[[C, int], R], chunk: C, cores: int) -> R:
    with suppress(Empty):  # a worker did not start
        return processes.run(work, chunk)
    return work(chunk, cores)


def _run_nursery(requests: Connection, warm_up: Callable[[], None]) -> NoReturn:
    try:
        # A terminal or systemd signals them all, but the parent may still have work to finish.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
        gc.freeze()  # a collection would write to the pages that are shared
        handle = recv_handle(requests)  # by now the parent is warm, so that no kernel is compiled twice
        warm_up()
        gc.freeze()
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # which leaves no zombies
        while True:
            if os.fork() == 0:
                requests.close()
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                _serve(Connection(handle))
            os.close(handle)
            handle = recv_handle(requests)
    finally:
        os._exit(0)


def _serve(link: Connection) -> NoReturn:
    link.send("ready")
    while True:
        work, chunk = link.recv()
        answer: tuple[Any, Exception | None]
        try:
            answer = work(chunk, 1), None
        except Exception as error:
            answer = None, error
        link.send(answer)
