"""Where work runs: on threads, in worker processes or on Ray. `window.py` decides the order, and what is retried."""

import warnings
from collections.abc import Callable
from concurrent.futures import Future
from typing import Protocol, TypeVar

from msdec.errors import MsdecError

C = TypeVar("C")
R = TypeVar("R")


class WorkerDiedError(MsdecError):
    pass


class Executor(Protocol):
    @property
    def width(self) -> int:
        """How many chunks it can work on at once."""

    def submit(self, work: Callable[[C, int], R], chunk: C) -> Future[R]:
        """Start `work(chunk, cores)`. If its worker dies, the future has a `WorkerDiedError`."""


def with_warnings(work: Callable[[C, int], R], chunk: C, cores: int) -> tuple[R, list[str]]:
    """Do the work in a worker, and return its warnings too, so that the user gets each once and not from every one."""
    with warnings.catch_warnings(record=True) as caught:
        return work(chunk, cores), [str(it.message) for it in caught]
