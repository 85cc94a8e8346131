"""How many cores msdec may use, and the plain pool of threads that uses them. Never imports torch."""

import math
import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from msdec.errors import SettingsError

T = TypeVar("T")
R = TypeVar("R")

THREAD_NAME = "msdec-pool"


@cache
def pool_of(threads: int, name: str = THREAD_NAME) -> ThreadPoolExecutor:
    """Return the pool that all callers of this width share, so that nested work never multiplies the threads."""
    return ThreadPoolExecutor(threads, name)


if hasattr(os, "register_at_fork"):  # a child inherits the pools but not their threads
    os.register_at_fork(after_in_child=pool_of.cache_clear)


def spread(function: Callable[[T], R], units: Sequence[T], threads: int) -> list[R]:
    """Return `function` of each unit, in order, or raise the first unit's error.

    This thread works too, and never waits for a helper that has not started. So a unit can spread its own work.
    """
    if threads == 1 or len(units) <= 1:
        return list(map(function, units))
    waiting = deque(enumerate(units))
    results: list[Any] = [None] * len(units)
    failures: dict[int, BaseException] = {}

    def work() -> None:
        with suppress(IndexError):
            while not failures:
                index, unit = waiting.popleft()
                try:
                    results[index] = function(unit)
                except BaseException as error:
                    failures[index] = error

    helpers = [pool_of(threads).submit(work) for _ in range(min(threads, len(units)) - 1)]
    try:
        work()
        wait([helper for helper in helpers if not helper.cancel()])
        if failures:
            raise failures[min(failures)]
        return results
    finally:
        waiting.clear()
        failures.clear()  # their tracebacks lead back to this frame


def thread_count(requested: int | None = None) -> int:
    """Return `requested`, else `MSDEC_THREADS`, else the number of cores that this process may use."""
    choice = requested if requested is not None else os.environ.get("MSDEC_THREADS") or None
    if choice is None:
        return _usable_cores()
    if not str(choice).isdecimal() or int(choice) < 1:
        raise SettingsError(f"the thread count must be a whole number from 1, not {choice!r}")
    return int(choice)


def _usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quota = cpu_quota()
    return cores if quota is None else min(cores, math.ceil(quota))


@cache
def cpu_quota(root: Path = Path("/")) -> float | None:
    """Return the tightest limit, in cores, on this process's control group and those above it, if there is one."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return None
    quotas = []
    for line in memberships:
        _, controllers, group = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        # In a container the mount may be the group itself, so that only the top of this path exists.
        path = Path(group.lstrip("/"))
        quotas += [_quota_of(root / "sys/fs/cgroup" / controllers / it) for it in (path, *path.parents)]
    return min((quota for quota in quotas if quota is not None), default=None)


def _quota_of(group: Path) -> float | None:
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # versions 2 and 1
        try:
            quota, period = map(int, " ".join((group / name).read_text() for name in names).split())
        except (OSError, ValueError):  # the other version, or "max"
            continue
        if quota > 0 and period > 0:
            return quota / period
    return None
