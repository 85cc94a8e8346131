"""Ending a run as cleanly on SIGTERM and SIGHUP as on Ctrl-C."""

import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

_TERMINATIONS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Terminated(SystemExit):
    """Unwinds the run, and ends the process with the status that a shell gives its signal."""


def stop_for(number: int) -> NoReturn:
    raise KeyboardInterrupt if number == signal.SIGINT else Terminated(128 + number)


def _terminate(number: int, _frame: object) -> NoReturn:
    for each in _TERMINATIONS:  # `timeout` sends its signal twice
        signal.signal(each, signal.SIG_IGN)
    stop_for(number)


@contextmanager
def _handled(numbers: Iterable[int], handler: Callable[[int, Any], None]) -> Iterator[dict[int, Any]]:
    """Yield the handlers that are replaced. A hang-up stays ignored, if `nohup` has asked for that."""
    if threading.current_thread() is not threading.main_thread():
        yield {}
        return
    heeded = [it for it in numbers if it not in _TERMINATIONS[1:] or signal.getsignal(it) is not signal.SIG_IGN]
    previous = {number: signal.signal(number, handler) for number in heeded}
    try:
        yield previous
    finally:
        for number, earlier in previous.items():
            if signal.getsignal(number) is handler:
                signal.signal(number, earlier)


@contextmanager
def stopping_on_sigterm() -> Iterator[None]:
    """Make SIGTERM and SIGHUP raise `Terminated`, whatever handler a library has put in since."""
    with _handled(_TERMINATIONS, _terminate):
        yield


@contextmanager
def deferred_stop(winds_down: Callable[[], bool] = lambda: True) -> Iterator[list[int]]:
    """Record the first signal in the list, so that current work can finish. A second one acts at once.

    Args:
        winds_down: Is called for a signal. If it returns False, nothing is in progress, and the signal acts at once.
    """
    received: list[int] = []

    def note(number: int, _frame: object) -> None:
        signal.signal(number, previous[number])
        received.append(number)
        if not winds_down():
            stop_for(number)

    with _handled([signal.SIGINT, *_TERMINATIONS], note) as previous:
        yield received
