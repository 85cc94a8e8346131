"""Worker processes that decode small requests on the CPU, so that they and the event loop do not queue for one GIL.

Note [Fork first, warm later]
-----------------------------
A fork is safe only before the server has threads and connections, but the server must answer while it warms up. So
one child is forked at the very start. It waits until the server is warm, so that no kernel is compiled twice, then
warms itself and forks the others, which share its memory. A worker that dies is not replaced, since by then the
server cannot fork safely. Threads do whatever no worker is free for.
"""

import gc
import multiprocessing
import os
import signal
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import NoReturn

import torch

from msdec.engine.fleet import Fleet
from msdec.engine.workers import Workers
from msdec.jit.cache import stay_quiet
from msdec.pipeline.decoding import Decode
from msdec.pipeline.items import Chunk
from msdec.service.log import logger


class Processes:
    """See Note [Fork first, warm later]. The workers end when the server does, however it ends."""

    def __init__(self, count: int, fleet: Fleet, warm_up: Callable[[], None]) -> None:
        pipes = [multiprocessing.Pipe() for _ in range(count)]
        self._links = [ours for ours, _ in pipes]
        self._idle: deque[Connection] = deque()
        theirs = [end for _, end in pipes]
        with suppress(OSError):  # `warm` then finds that nobody is there
            if os.fork() == 0:
                _close(self._links)
                _become_workers(theirs, fleet, warm_up)
        _close(theirs)

    def warm(self) -> None:
        """Returns once every worker is ready, or has failed."""
        with suppress(EOFError, OSError):
            self._links[0].send("warm up")
            for link in self._links:
                link.recv()
                self._idle.append(link)
        if len(self._idle) < len(self._links):
            logger.error("msdec: a worker process did not start; threads do its share")

    def to_files(self, stage: Decode, chunk: Chunk[bytes]) -> Chunk[bytes] | None:
        """As `Decode.to_files`; or None, with the chunk untouched, if no worker could do it."""
        try:
            link = self._idle.pop()
        except IndexError:
            return None
        try:
            link.send((stage, chunk))
            finished = link.recv()
        except (EOFError, OSError):
            logger.error("msdec: a worker process died, perhaps for lack of memory; threads do its share from now on")
            link.close()
            return None
        self._idle.append(link)
        return finished


def _become_workers(links: list[Connection], fleet: Fleet, warm_up: Callable[[], None]) -> NoReturn:
    try:
        # A terminal or systemd signals them all, but the server still has requests to finish.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        torch.set_num_threads(1)  # OpenMP would wait for ever on the parent's threads
        stay_quiet()
        gc.freeze()  # a collection would write to the pages that are shared
        links[0].recv()
        warm_up()
        gc.freeze()
        while len(links) > 1 and os.fork() != 0:  # each child takes the last link, and this process keeps the first
            links.pop().close()
        *others, own = links
        _close(others)
        _serve(own, fleet)
    finally:
        os._exit(0)


def _serve(link: Connection, fleet: Fleet) -> NoReturn:
    link.send("ready")
    while True:
        stage, chunk = link.recv()
        try:
            finished = stage.to_files(chunk, fleet, Workers(1))
        except Exception:  # a thread of the server tries again, and reports it
            finished = None
        link.send(finished)


def _close(links: list[Connection]) -> None:
    for link in links:
        link.close()
