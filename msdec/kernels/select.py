"""Which code runs the hot operations on a device."""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from importlib.util import find_spec
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from msdec.errors import MsdecWarning, SettingsError, describe
from msdec.kernels.probe import trials
from msdec.reconstruct.operations import DEFINITIONS, Operations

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


@cache
def operations_for(device: torch.device, kernels: str) -> Operations:
    if kernels == "torch":
        return DEFINITIONS
    if kernels == "numba":
        from msdec.kernels import cpu

        return cpu.OPERATIONS
    try:
        from msdec.kernels import cuda
    except Exception as error:  # a Triton that does not match the driver, or this torch
        warnings.warn(f"Triton does not load ({describe(error)}); using PyTorch instead", MsdecWarning, stacklevel=2)
        return DEFINITIONS
    return verified(cuda.OPERATIONS, device)


@cache
def payload_decoder_for(device: torch.device, kernels: str) -> "DecodePayloads | None":
    """What decodes `ans` payloads on the device, if anything does. It is checked when the first such stream comes."""
    if kernels != "triton":
        return None
    from msdec.kernels.payloads import sample_difference

    def difference() -> Tensor:
        from msdec.kernels.cuda.ans import decode_payloads

        return sample_difference(decode_payloads, device)

    if not _agrees(f"the ans kernel on {device}", difference, 0, "the CPU"):
        return None
    from msdec.kernels.cuda.ans import decode_payloads

    return decode_payloads


def verified(operations: Operations, device: torch.device) -> Operations:
    """`operations`, with the definition in place of each kernel that disagrees with it on a small picture."""

    def difference(call: Callable[[Operations], Tensor]) -> Tensor:
        return call(operations).float() - call(DEFINITIONS).float()

    faulty = [
        name
        for name, (call, tolerance) in trials(device).items()
        if not _agrees(f"the {name} kernel on {device}", partial(difference, call), tolerance, "PyTorch")
    ]
    return replace(operations, **{name: getattr(DEFINITIONS, name) for name in faulty})


def _agrees(subject: str, difference: Callable[[], Tensor], tolerance: float, fallback: str) -> bool:
    try:
        gap = difference().abs().max().item()
        if gap <= tolerance:
            return True
        fault = f"is off by {gap:.3g}"
    except Exception as error:  # compiling or launching
        fault = f"failed: {describe(error)}"
    warnings.warn(f"{subject} {fault}; using {fallback} instead", MsdecWarning, stacklevel=2)
    return False
