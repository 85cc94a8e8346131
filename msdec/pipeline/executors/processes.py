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
from contextlib import suppress
from multiprocessing.connection import Connection
from multiprocessing.reduction import recv_handle, send_handle
from queue import Empty, SimpleQueue
from typing import Any, NoReturn

from msdec.errors import MsdecError

CAN_FORK = sys.platform == "linux"  # macOS has the call, but its system libraries do not survive it


class WorkerDiedError(MsdecError):
    pass


class Processes:
    """See Note [Fork first, warm later]. Its processes end when this one does, however that ends.

    Attributes:
        alive: How many workers there are.
        deaths: How many have died.
    """

    def __init__(self, work: Callable[..., Any], warm_up: Callable[[], None] = lambda: None) -> None:
        self.alive = self.deaths = 0
        self._idle: SimpleQueue[Connection] = SimpleQueue()
        self._lock = threading.Lock()
        self._nursery, theirs = multiprocessing.Pipe()
        self._process = 0
        with theirs, suppress(OSError):  # `start` then finds that nobody is there
            self._process = os.fork()
            if self._process == 0:
                self._nursery.close()
                _run_nursery(theirs, work, warm_up)

    def start(self, count: int) -> None:
        """Returns once the nursery is warm and so many workers are ready, or have failed to start."""
        for _ in range(count):
            self._add_worker()

    def run(self, *arguments: Any) -> Any:
        """`work` of the arguments, by an idle worker. Raises `Empty` if there is none, and whatever `work` raises."""
        link = self._idle.get_nowait()
        try:
            link.send(arguments)
            result, error = link.recv()
        except (EOFError, OSError):
            self._replace(link)
            raise WorkerDiedError("a worker process died, perhaps for lack of memory") from None
        self._idle.put(link)
        if error:
            raise error
        return result

    def replace_dead(self) -> None:
        """Those that died while they were idle."""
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


def _run_nursery(requests: Connection, work: Callable[..., Any], warm_up: Callable[[], None]) -> NoReturn:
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
                _serve(Connection(handle), work)
            os.close(handle)
            handle = recv_handle(requests)
    finally:
        os._exit(0)


def _serve(link: Connection, work: Callable[..., Any]) -> NoReturn:
    link.send("ready")
    while True:
        arguments = link.recv()
        answer: tuple[Any, Exception | None]
        try:
            answer = work(*arguments), None
        except Exception as error:
            answer = None, error
        link.send(answer)
