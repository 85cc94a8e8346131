"""Ending a run as cleanly on SIGTERM as on Ctrl-C."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn


class Terminated(SystemExit):
    """Unwinds the run, and ends the process with the status that a shell gives SIGTERM."""


def _terminate(*_: object) -> NoReturn:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # `timeout` sends it twice
    raise Terminated(128 + signal.SIGTERM)


@contextmanager
def stopping_on_sigterm() -> Iterator[None]:
    """Make SIGTERM raise `Terminated`, whatever handler a library has put in since."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, _terminate)
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGTERM) is not signal.SIG_IGN:
            signal.signal(signal.SIGTERM, previous)
