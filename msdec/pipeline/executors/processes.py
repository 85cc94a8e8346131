"""Worker processes, for the commands' long runs and for a busy server.

Up to a quarter of the time for a small picture is spent in Python, so threads alone cannot fill more than a few cores.

Note [Fork first, warm later]
-----------------------------
A fork is safe only while no other thread is at work. So one child, the *nursery*, is forked at such a moment. It does
nothing but warm up, and fork a worker whenever it is sent a pipe for one. Workers thus share its loaded kernels and
weights, and a dead one can be replaced at any time. Each has a pipe of its own, so that either end sees the other die;
`ProcessPoolExecutor` shares one, and leaves its workers behind when it is killed.

CUDA does not survive a fork at all. For a GPU the nursery is therefore a new interpreter, which never starts CUDA.
"""

import multiprocessing
import os
import socket
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection
from multiprocessing.reduction import send_handle
from queue import Empty, SimpleQueue

from msdec.errors import MsdecWarning, describe
from msdec.pipeline.executors import C, R, WorkerDiedError, nursery

CAN_FORK = sys.platform == "linux"  # macOS has the call, but its system libraries do not survive it


def nothing(*_: object) -> None:
    pass


class Processes:
    """See Note [Fork first, warm later]. Its processes end when this one does, however that ends.

    Args:
        warm_up: Is called in the nursery.
        enter: Is called in each worker with its number, which a replacement inherits.
        is_fresh: The nursery is a new interpreter, and not a fork of this one.

    Attributes:
        alive: How many workers there are.
        deaths: How many have died.
    """

    def __init__(
        self,
        warm_up: Callable[[], object] = nothing,
        enter: Callable[[int], object] = nothing,
        is_fresh: bool = False,
    ) -> None:
        self.alive = self.deaths = 0
        self._enter = enter
        self._idle: SimpleQueue[Connection] = SimpleQueue()
        self._numbers: dict[Connection, int] = {}  # of every worker, idle or not
        self._lock = threading.Lock()
        self._nursery, theirs = multiprocessing.Pipe()
        self._end_nursery: Callable[[], object] = nothing
        with theirs, suppress(OSError):  # `start` then finds that nobody is there
            self._end_nursery = self._spawn(theirs, warm_up) if is_fresh else self._fork(theirs, warm_up)

    def start(self, count: int) -> list[str]:
        """Wait until the nursery is warm and so many workers are ready. Returns why any failed to start."""
        links = [self._launch(number) for number in range(count)]  # they take up their devices side by side
        return [fault for link in links if (fault := self._admit(link))]

    def run(self, work: Callable[[C, int], R], chunk: C, cores: int = 1, waits: bool = False) -> R:
        """Have an idle worker do the work. Raises whatever `work` raises, and `Empty` if none is idle.

        If it `waits`, it raises `Empty` only once no worker is left.
        """
        link = self._take_idle(waits)
        try:
            link.send((work, chunk, cores))
            answer, error = link.recv()
        except (EOFError, OSError):
            self._replace(link)
            raise WorkerDiedError("a worker process died, perhaps for lack of memory") from None
        self._idle.put(link)
        if error:
            raise error
        result, messages = answer
        for message in messages:
            warnings.warn(message, MsdecWarning, stacklevel=1)
        return result

    def _take_idle(self, waits: bool) -> Connection:
        while waits and self._numbers:
            with suppress(Empty):
                return self._idle.get(timeout=0.1)
        return self._idle.get_nowait()

    def replace_dead(self) -> None:
        """Replace the workers that died while they were idle."""
        with suppress(Empty):
            for _ in range(self._idle.qsize()):
                link = self._idle.get_nowait()
                self._replace(link) if link.poll() else self._idle.put(link)

    def close(self) -> None:
        """Hang up on every worker. One that is busy unwinds its work first, and only then does its `run` end."""
        with self._lock:
            self._nursery.close()
            for link in self._numbers:
                with socket.socket(fileno=os.dup(link.fileno())) as end:
                    end.shutdown(socket.SHUT_WR)
        self._end_nursery()

    def _fork(self, link: Connection, warm_up: Callable[[], object]) -> Callable[[], object]:
        process = os.fork()
        if process == 0:
            self._nursery.close()
            nursery.run_nursery(link, warm_up)
        return partial(os.waitpid, process, 0)

    def _spawn(self, link: Connection, warm_up: Callable[[], object]) -> Callable[[], object]:
        self._nursery.send(warm_up)
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", nursery.__name__, str(link.fileno())],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            pass_fds=[link.fileno()],
            start_new_session=True,  # so that Ctrl-C cannot reach it while it starts
        )

        def end() -> None:
            process.kill()  # it holds nothing, and may still be importing torch
            process.wait()

        return end

    def _launch(self, number: int) -> Connection:
        ours, theirs = multiprocessing.Pipe()
        with self._lock, theirs, suppress(OSError):  # the nursery may have died too; `_admit` then finds nobody
            self._numbers[ours] = number
            send_handle(self._nursery, theirs.fileno(), 0)
            ours.send((partial(_entered, self._enter), number, 1))
        return ours

    def _admit(self, link: Connection) -> str | None:
        """Wait for a new worker. Returns why it did not start, unless it did or is no longer wanted."""
        try:
            _, error = link.recv()
        except (EOFError, OSError):
            error = WorkerDiedError("it died")
        if error:
            self._dismiss(link)
            return None if self._nursery.closed else describe(error)
        with self._lock:
            self.alive += 1
        self._idle.put(link)
        return None

    def _dismiss(self, link: Connection) -> int:
        with self._lock:
            link.close()
            return self._numbers.pop(link)

    def _replace(self, link: Connection) -> None:
        with self._lock:
            self.alive, self.deaths = self.alive - 1, self.deaths + 1
        self._admit(self._launch(self._dismiss(link)))


def _entered(enter: Callable[[int], object], number: int, _cores: int) -> None:
    enter(number)
