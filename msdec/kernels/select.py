"""Which code runs the hot operations on a device."""

import os
import warnings
from functools import cache
from importlib.util import find_spec
from typing import TYPE_CHECKING

import torch

from msdec.errors import MsdecWarning, SettingsError, describe
from msdec.kernels.once import once
from msdec.kernels.verified import ANS, FALLBACK, VerifiedKernels
from msdec.reconstruct.operations import DEFINITIONS, Operations
from msdec.reconstruct.sequence.joiner import Join, Joiner

if TYPE_CHECKING:
    from msdec.kernels.payloads import DecodePayloads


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
def _triton_on(device: torch.device, kernels: str) -> VerifiedKernels | None:
    if kernels != "triton":
        return None
    try:
        from msdec.kernels import cuda
    except Exception as error:  # a Triton that does not match the driver, or this torch
        warnings.warn(f"Triton does not load ({describe(error)}); using PyTorch instead", MsdecWarning, stacklevel=2)
        return None
    return VerifiedKernels(cuda.OPERATIONS, device)


def operations_for(device: torch.device, kernels: str) -> Operations:
    if kernels == "numba":
        from msdec.kernels import cpu

        return cpu.OPERATIONS
    triton = _triton_on(device, kernels)
    return triton.operations if triton else DEFINITIONS


def payload_decoder_for(device: torch.device, kernels: str) -> "DecodePayloads | None":
    """Return what decodes `ans` payloads on the device, if anything does. The first call compiles and probes it."""
    triton = _triton_on(device, kernels)
    return triton.payload_decoder() if triton else None


def may_decode_payloads(device: torch.device, kernels: str) -> bool:
    """Say whether the device has kernels for `ans` that are not known to fail. This compiles nothing."""
    triton = _triton_on(device, kernels)
    return triton is not None and ANS not in triton.refused


def join_for(kernels: str) -> Join:
    """Return what runs a sequence's step. Only the CPU has a kernel for it."""
    if kernels != "numba":
        return Joiner.__call__
    from msdec.kernels.cpu.join import join

    return join


def describe_kernels(device: torch.device, kernels: str) -> str:
    """Name the code that runs on the device, by what has been probed so far."""
    if kernels == "numba":
        return "the fused Numba kernels"
    triton = _triton_on(device, kernels)
    return triton.describe() if triton else FALLBACK
