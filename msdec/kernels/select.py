"""Which code runs the hot operations on a device."""

import os
import warnings
from dataclasses import replace
from functools import cache
from importlib.util import find_spec

import torch

from msdec.errors import MsdecWarning, SettingsError, describe
from msdec.format.settings import Quantiser
from msdec.reconstruct.heuristic import heuristic, neighbours
from msdec.reconstruct.mrf_params import MrfParams
from msdec.reconstruct.observation import Observation
from msdec.reconstruct.operations import DEFINITIONS, Operations
from msdec.reconstruct.wls import SMOOTHING

TOLERANCE = 1e-3  # grey levels between a kernel and its definition


def select_operations(device: torch.device) -> Operations:
    """The fastest that the device has, or what `MSDEC_KERNELS` forces."""
    has_triton = device.type == "cuda" and find_spec("triton") is not None
    choice = os.environ.get("MSDEC_KERNELS") or (
        "numba" if device.type == "cpu" else "triton" if has_triton else "torch"
    )
    if choice == "torch":
        return DEFINITIONS
    if choice == "numba":
        if device.type != "cpu":
            raise SettingsError(f"MSDEC_KERNELS=numba runs only on the CPU, not on {device}")
        from msdec.kernels.cpu import OPERATIONS

        return OPERATIONS
    if choice == "triton":
        if find_spec("triton") is None or not (has_triton or os.environ.get("TRITON_INTERPRET") == "1"):
            raise SettingsError("MSDEC_KERNELS=triton needs Triton, and either a CUDA device or TRITON_INTERPRET=1")
        return _triton_operations(device)
    raise SettingsError(f"MSDEC_KERNELS must be torch, numba or triton, not {choice!r}")


@cache
def _triton_operations(device: torch.device) -> Operations:
    try:
        from msdec.kernels.cuda import OPERATIONS
    except Exception as error:  # a Triton that does not match the driver, or this torch
        warnings.warn(f"Triton does not load ({describe(error)}); using PyTorch instead", MsdecWarning, stacklevel=2)
        return DEFINITIONS
    return verified(OPERATIONS, device)


def verified(operations: Operations, device: torch.device) -> Operations:
    """`operations`, with the definition in place of each kernel that disagrees with it on a small picture."""
    quantiser = Quantiser()
    rows, columns = torch.arange(11, device=device)[:, None], torch.arange(37, device=device)
    levels = torch.stack([(rows * columns * step // 29 + rows // 4) % 9 for step in (1, 2)]).byte()[None]
    seen = Observation.from_levels(levels, quantiser, 8)
    start = heuristic(seen, DEFINITIONS)
    arguments = {
        "intersect": (seen, neighbours(quantiser.block)),
        "smooth": (seen.centres(), start, SMOOTHING[quantiser.bits]),
        "descend": (seen, start, replace(MrfParams.default(), steps=3)),
    }
    for name in arguments:
        expected = getattr(DEFINITIONS, name)(*arguments[name]).float()
        try:
            gap = (getattr(operations, name)(*arguments[name]).float() - expected).abs().max().item()
            fault = None if gap <= TOLERANCE else f"is off by {gap:.3g}"
        except Exception as error:  # compiling or launching
            fault = f"failed: {describe(error)}"
        if fault:
            warnings.warn(f"the {name} kernel on {device} {fault}; using PyTorch instead", MsdecWarning, stacklevel=2)
            operations = replace(operations, **{name: getattr(DEFINITIONS, name)})
    return operations
