"""The peak memory of one call."""

import ctypes
import re
from collections.abc import Callable
from pathlib import Path

import torch


def peak_bytes(job: Callable[[], object], device: torch.device) -> int | None:
    """How far `job` raises the memory in use: a GPU's, or on Linux the process's. None if there is no telling."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        job()
        return torch.cuda.max_memory_allocated(device) - before
    try:
        ctypes.CDLL(None).malloc_trim(0)  # or the job would reuse freed pages unseen
        Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    except (AttributeError, OSError, TypeError):
        return None
    before = _high_water()
    job()
    return _high_water() - before


def _high_water() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
