"""Worker processes for the commands' long runs on the CPU.

Up to a quarter of the time for a small picture is spent in Python, so threads alone cannot fill more than a few cores.
A fork starts with torch, the kernels and the weights already loaded. Each worker has a pipe of its own, so that either
end sees the other die; `ProcessPoolExecutor` shares one, and leaves its workers behind when it is killed.
"""

import multiprocessing
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.connection import Connection
from queue import SimpleQueue

from msdec.errors import MsdecError
from msdec.pipeline.items import Chunk, R, T, Work

CAN_FORK = sys.platform == "linux"  # macOS has the call, but its system libraries do not survive it


@contextmanager
def forked(work: Work[T, R], count: int) -> Iterator[Work[T, R]]:
    """`work`, done by `count` processes for as many calling threads. Enter it while no other thread is at work."""
    links: list[Connection] = []
    idle: SimpleQueue[Connection] = SimpleQueue()

    def remotely(chunk: Chunk[T]) -> Chunk[R]:
        link = idle.get()
        try:
            link.send(chunk)
            return link.recv()
        except (EOFError, OSError):
            raise MsdecError("a worker process died, perhaps for lack of memory; --resume keeps what is done") from None
        finally:
            idle.put(link)

    with ExitStack() as stack:
        for _ in range(count):
            ours, theirs = multiprocessing.Pipe()
            links.append(ours)
            worker = multiprocessing.get_context("fork").Process(target=_serve, args=(work, theirs, links), daemon=True)
            with theirs:
                worker.start()
            stack.callback(worker.join)
            idle.put(stack.enter_context(ours))
        yield remotely


def _serve(work: Work[T, R], link: Connection, inherited: list[Connection]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    for parents_end in inherited:
        parents_end.close()
    with suppress(EOFError, ConnectionError):
        while True:
            link.send(work(link.recv()))
