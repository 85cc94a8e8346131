"""How many cores msdec may use."""

import math
import os
from functools import cache
from pathlib import Path

from msdec.errors import SettingsError


def thread_count(requested: int | None = None) -> int:
    """`requested`, else `MSDEC_THREADS`, else the number of cores that this process may use."""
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
    """The tightest limit, in cores, on this process's control group and those above it. None if there is none."""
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
