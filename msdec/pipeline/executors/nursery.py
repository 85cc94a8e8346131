"""The child side of `processes.py`: the nursery, which is a fork server, and the workers that it forks.

As a program, it is a nursery in a new interpreter. Its argument is the descriptor of its link.
"""

import gc
import os
import select
import signal
import sys
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection
from multiprocessing.reduction import recv_handle
from typing import Any, NoReturn

from msdec.pipeline.executors import with_warnings
from msdec.pipeline.signals import Terminated


def run_nursery(requests: Connection, warm_up: Callable[[], object]) -> NoReturn:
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
    _stop_when_hung_up(link)
    while True:
        link.send(_answer(*link.recv()))


def _answer(work: Callable[[Any, int], Any], chunk: Any, cores: int) -> tuple[Any, Exception | None]:
    try:
        return with_warnings(work, chunk, cores), None
    except Exception as error:
        return None, error


def _stop_when_hung_up(link: Connection) -> None:
    """Unwind the current work if the parent closes the link or dies, so that a shard's lock and journal are removed."""

    def stop(*_: object) -> NoReturn:
        raise Terminated

    def watch() -> None:
        poll = select.poll()
        poll.register(link, select.POLLRDHUP)
        poll.poll()
        signal.pthread_kill(worker, signal.SIGUSR1)

    worker = threading.get_ident()
    signal.signal(signal.SIGUSR1, stop)
    threading.Thread(target=watch, daemon=True).start()


if __name__ == "__main__":
    _requests = Connection(int(sys.argv[1]))
    run_nursery(_requests, _requests.recv())
