"""Choosing a device that works, and keeping torch's own threads within msdec's share of the CPU."""

import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

import torch
from threadpoolctl import ThreadpoolController

from msdec.engine.threads import THREAD_NAME
from msdec.errors import MsdecWarning, SettingsError, describe, is_out_of_memory

DeviceName: TypeAlias = str | torch.device | None

CPU = torch.device("cpu")
_IMPORTING_PROCESS = os.getpid()
_DRIVERS_GPUS = Path("/proc/driver/nvidia/gpus")  # a folder for each
_TORCHS_REFUSALS = (RuntimeError, AssertionError, ImportError, TypeError)  # which one varies with the backend


def find_device(name: DeviceName) -> torch.device:
    """Return the named device, with its index, if it works. None is CUDA where that works, and else the CPU."""
    if name == "cpu":
        return CPU
    if name is None:
        return find_device("cuda") if _has_working_cuda(os.getpid()) else CPU
    try:
        device = torch.empty(0, device=name).device
    except _TORCHS_REFUSALS as error:
        raise SettingsError(f"device {str(name)!r} is not available {_where(error)}; try 'cpu'") from error
    if fault := _first_fault(device, os.getpid()):
        raise SettingsError(f"device {str(name)!r} does not work with this build of torch ({fault}); try 'cpu'")
    return device


def find_devices(names: str | None, most: int | None = None) -> list[torch.device]:
    """Return those of a list such as "cuda:0,cuda:1". None is every GPU that works, up to `most`, or else the CPU."""
    if names is not None:
        return list(dict.fromkeys(find_device(name.strip()) for name in names.split(",")))
    count = torch.cuda.device_count() if _has_cuda(os.getpid()) else 0
    working: list[torch.device] = []
    for index in range(count):
        if len(working) == most:  # starting a GPU takes a second
            break
        try:
            working.append(find_device(f"cuda:{index}"))
        except SettingsError as error:
            warnings.warn(f"leaving out a GPU: {error}", MsdecWarning, stacklevel=2)
    return working or [CPU]


def describe_device(device: torch.device) -> str:
    return f"{device} ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else str(device)


def free_memory(device: torch.device) -> int:
    """Return the bytes that no process has taken of a GPU. Any other device is taken to have enough."""
    return torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else sys.maxsize


def fault_of(device: torch.device) -> str | None:
    """Say what goes wrong when a kernel is run on the device now, if anything does."""
    if device.type in ("cpu", "meta"):
        return None
    try:
        torch.ones(1, device=device).add_(1).item()
    except _TORCHS_REFUSALS as error:
        return None if is_out_of_memory(error) else describe(error)[:200]
    return None


@cache
def _first_fault(device: torch.device, _process: int) -> str | None:
    return fault_of(device)


@cache
def _has_cuda(process: int) -> bool:
    """Say whether torch has a GPU. Warn if it has none, though the machine has one that the user has not hidden."""
    if torch.cuda.is_available():
        return True
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES", "0").strip() in ("", "-1")
    if process == _IMPORTING_PROCESS and not is_hidden and any(_DRIVERS_GPUS.glob("*")):
        warnings.warn(f"decoding on the CPU, though there is a GPU: {_why_no_cuda()}", MsdecWarning, stacklevel=2)
    return False


def _why_no_cuda() -> str:
    if torch.version.cuda is None:
        return "this build of torch has no CUDA; install one that has"
    try:
        torch.cuda.init()
    except _TORCHS_REFUSALS as error:
        return f"torch, built for CUDA {torch.version.cuda}, says: {describe(error)}"
    return "torch sees none; check CUDA_VISIBLE_DEVICES, and in a container, --gpus"


@cache
def _has_working_cuda(process: int) -> bool:
    """Try the GPU once in each process, since a fork loses its parent's."""
    if not _has_cuda(process):
        return False
    try:
        find_device("cuda")
    except SettingsError as error:
        warnings.warn(f"decoding on the CPU, since {error}".removesuffix("; try 'cpu'"), MsdecWarning, stacklevel=2)
        return False
    return True


def _where(refusal: Exception) -> str:
    if "forked subprocess" in str(refusal):
        return "in a process that was forked after CUDA started (give the DataLoader multiprocessing_context='spawn')"
    return "on this machine"


@cache
def _openmp() -> list[Any]:
    return ThreadpoolController().select(user_api="openmp").lib_controllers


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Let torch use at most `count` threads for this thread's work; `torch.set_num_threads` would change everyone's."""
    if os.getpid() != _IMPORTING_PROCESS:  # after a fork, OpenMP would wait for ever on the parent's threads
        count = 1
    limited = [(it, it.num_threads) for it in _openmp()] if count < torch.get_num_threads() else []
    for library, _ in limited:
        library.set_num_threads(count)
    try:
        yield
    finally:
        if limited and not threading.current_thread().name.startswith(THREAD_NAME):  # on our own, the limit can stay
            for library, before in limited:
                library.set_num_threads(before)
