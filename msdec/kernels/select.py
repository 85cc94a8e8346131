"""Which code runs the hot operations on a device."""

import os
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from importlib.util import find_spec
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from msdec.errors import MsdecWarning, SettingsError, describe, is_out_of_memory
from msdec.kernels.once import once
from msdec.kernels.probe import trials
from msdec.reconstruct.operations import DEFINITIONS, Operations
from msdec.reconstruct.sequence.joiner import Join, Joiner

if TYPE_CHECKING:
    from msdec.kernels.payloads import DecodePayloads

# Triton builds a small library to launch its kernels, and loads it from its cache. These faults stop every kernel.
_REMEDIES = {
    r"C compiler|Python\.h|\b(gcc|cc|clang)'": "install a C compiler and Python's headers, such as gcc and python3-dev",
    "failed to map segment": "set TRITON_CACHE_DIR to a folder that is not mounted noexec",
    "Read-only file system|Permission denied": "set TRITON_CACHE_DIR to a folder that can be written",
}


def select_kernels(device: torch.device, asked: str | None = None) -> str:
    """One of torch, numba and triton: the fastest that the device has, unless one is `asked` for."""
    if asked is None:
        if device.type == "cpu":
            return "numba"
        return "triton" if device.type == "cuda" and _has_triton() else "torch"
    if asked not in ("torch", "numba", "triton"):
        raise SettingsError(f"MSDEC_KERNELS must be torch, numba or triton, not {asked!r}")
    if asked == "numba" and device.type != "cpu":
        raise SettingsError(f"MSDEC_KERNELS=numba runs only on the CPU, not on {device}")
    if asked == "triton" and not (
        _has_triton() and (device.type == "cuda" or os.environ.get("TRITON_INTERPRET") == "1")
    ):
        raise SettingsError("MSDEC_KERNELS=triton needs Triton, and either a CUDA device or TRITON_INTERPRET=1")
    return asked


@cache
def _has_triton() -> bool:
    return find_spec("triton") is not None


@once
def operations_for(device: torch.device, kernels: str) -> Operations:
    """Raises if the device has no memory to try its kernels now. A later call tries again."""
    if kernels == "torch":
        return DEFINITIONS
    if kernels == "numba":
        from msdec.kernels import cpu

        return cpu.OPERATIONS
    try:
        from msdec.kernels import cuda
    except Exception as error:  # a Triton that does not match the driver, or this torch
        _warn(f"Triton does not load ({describe(error)}); using PyTorch instead")
        return DEFINITIONS
    return verified(cuda.OPERATIONS, device)


@once
def payload_decoder_for(device: torch.device, kernels: str) -> "DecodePayloads | None":
    """What decodes `ans` payloads on the device, if anything does. It is tried when it is first wanted."""
    if kernels != "triton" or operations_for(device, kernels) == DEFINITIONS:
        return None
    from msdec.kernels.cuda.ans.decoding import decode_payloads
    from msdec.kernels.payloads import sample_difference

    if fault := _fault(partial(sample_difference, decode_payloads, device), 0):
        _warn(f"the ans kernel on {device} {fault}; using the CPU instead")
        return None
    return decode_payloads


def join_for(kernels: str) -> Join:
    """Return what runs a sequence's step. Only the CPU has a kernel for it."""
    if kernels != "numba":
        return Joiner.__call__
    from msdec.kernels.cpu.join import join

    return join


def describe_operations(operations: Operations, kernels: str) -> str:
    if operations == DEFINITIONS:
        return "the PyTorch fallback"
    plain = [name for name, it in vars(operations).items() if it == getattr(DEFINITIONS, name) and kernels == "triton"]
    return f"the fused {kernels.title()} kernels" + (
        f", but the PyTorch fallback for {', '.join(plain)}" if plain else ""
    )


def verified(operations: Operations, device: torch.device) -> Operations:
    """`operations`, with the definition in place of each kernel that disagrees with it on a small picture."""

    def difference(call: Callable[[Operations], Tensor]) -> Tensor:
        return call(operations).float() - call(DEFINITIONS).float()

    faults = {}
    for name, (call, tolerance) in trials(device).items():
        if fault := _fault(partial(difference, call), tolerance):
            if remedy := next((remedy for sign, remedy in _REMEDIES.items() if re.search(sign, fault)), None):
                _warn(f"Triton cannot run on {device}, so PyTorch does, more slowly; {remedy} (it {fault[:300]})")
                return DEFINITIONS
            faults[name] = fault
    if faults:
        name, fault = next(iter(faults.items()))
        _warn(f"the {name} kernel on {device} {fault}; using PyTorch instead for {', '.join(faults)}")
    return replace(operations, **{name: getattr(DEFINITIONS, name) for name in faults})


def _fault(difference: Callable[[], Tensor], tolerance: float) -> str | None:
    try:
        gap = difference().abs().max().item()
    except Exception as error:  # compiling or launching
        if is_out_of_memory(error):
            raise
        return f"failed: {describe(error)}"
    return None if gap <= tolerance else f"is off by {gap:.3g}"


def _warn(message: str) -> None:
    warnings.warn(message, MsdecWarning, stacklevel=3)
