"""Choosing a device, and keeping torch's own threads within msdec's share of the CPU."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from threadpoolctl import ThreadpoolController

from msdec.errors import SettingsError

_IMPORTING_PROCESS = os.getpid()


def find_device(name: str | torch.device | None) -> torch.device:
    """The device of that name, with its index, if this machine has it. None is CUDA where there is one."""
    if name is None:
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:  # torch's choice varies with the backend
        raise SettingsError(f"device {str(name)!r} is not available on this machine; try 'cpu'") from error


@cache
def _openmp() -> Any:
    return ThreadpoolController().select(user_api="openmp")


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Let torch use at most `count` threads for this thread's work. `torch.set_num_threads` would change everyone's."""
    if os.getpid() != _IMPORTING_PROCESS:  # after a fork, OpenMP would wait for ever on the parent's threads
        count = 1
    with _openmp().limit(limits=min(count, torch.get_num_threads())):
        yield
