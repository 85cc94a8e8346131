"""msdec's own worker threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from msdec.errors import SettingsError

T = TypeVar("T")
R = TypeVar("R")


def thread_count(requested: int | None = None) -> int:
    """`requested`, else `MSDEC_THREADS`, else the number of cores that this process may run on."""
    choice = os.environ.get("MSDEC_THREADS") or None if requested is None else requested
    if choice is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not str(choice).isdecimal() or int(choice) < 1:
        raise SettingsError(f"the thread count must be a whole number from 1, not {choice!r}")
    return int(choice)


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="msdec")


if hasattr(os, "register_at_fork"):  # a child inherits the pools but not their threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run_all(function: Callable[[T], R], items: list[T], threads: int) -> list[R]:
    """`function` of each item, in order. It must not call this itself: it would wait for the pool that it occupies."""
    return list(map(function, items) if threads == 1 else _pool(threads).map(function, items))
