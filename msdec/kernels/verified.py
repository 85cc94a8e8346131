"""A device's Triton kernels, each compared with its definition when it is first used."""

import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from msdec.errors import MsdecError, MsdecWarning, describe, is_out_of_memory
from msdec.jit.cache import announce
from msdec.kernels.once import once
from msdec.kernels.probe import TOLERANCES, Probe
from msdec.reconstruct.operations import DEFINITIONS, Operations

if TYPE_CHECKING:
    from msdec.kernels.payloads import DecodePayloads

ANS = "ans"  # among the names of the operations, the kernels that decode its payloads
FALLBACK = "the PyTorch fallback"

# Triton builds a small library to launch its kernels, and loads it from its cache. These faults stop every kernel.
_REMEDIES = {
    r"C compiler|Python\.h|\b(gcc|cc|clang)'": "install a C compiler and Python's headers, such as gcc and python3-dev",
    "failed to map segment": "set TRITON_CACHE_DIR to a folder that is not mounted noexec",
    "Read-only file system|Permission denied": "set TRITON_CACHE_DIR to a folder that can be written",
}


class VerifiedKernels:
    """Only what is used is compiled. A kernel that fails its probe gives way to its definition, with one warning.

    A probe that runs out of memory raises, and is tried again at the next use.

    Attributes:
        refused: The names of the kernels that have failed so far.
    """

    def __init__(self, kernels: Operations, device: torch.device) -> None:
        self.refused: frozenset[str] = frozenset()
        self._names = [name for name in vars(kernels) if hasattr(Probe, name)]  # the rest only call these
        self.operations = replace(DEFINITIONS, **{name: partial(self._run, name) for name in self._names})
        self._kernels = kernels
        self._device = device
        self._probe_once = once(self._probe)
        self.payload_decoder = once(self._probe_payload_decoder)

    def describe(self) -> str:
        plain = [name for name in self._names if name in self.refused]
        if plain == self._names:
            return FALLBACK
        return "the fused Triton kernels" + (f", but {FALLBACK} for {', '.join(plain)}" if plain else "")

    def _run(self, name: str, *arguments: Any) -> Any:
        self._probe_once(name, Probe.like(arguments, self._device))
        return getattr(DEFINITIONS if name in self.refused else self._kernels, name)(*arguments)

    def _probe(self, name: str, probe: Probe) -> None:
        def difference() -> Tensor:
            call = getattr(probe, name)
            return call(self._kernels).float() - call(DEFINITIONS).float()

        self._check(name, difference, TOLERANCES.get(name, 0), instead="PyTorch")

    def _probe_payload_decoder(self) -> "DecodePayloads | None":
        from msdec.kernels.cuda.ans.decoding import decode_payloads
        from msdec.kernels.payloads import sample_difference

        self._check(ANS, partial(sample_difference, decode_payloads, self._device), 0, instead="the CPU")
        return None if ANS in self.refused else decode_payloads

    def _check(self, name: str, difference: Callable[[], Tensor], tolerance: float, instead: str) -> None:
        fault = None if name in self.refused else _fault(difference, tolerance)
        if fault is None:
            return
        if remedy := next((remedy for sign, remedy in _REMEDIES.items() if re.search(sign, fault)), None):
            self.refused = frozenset([*self._names, ANS])
            message = f"Triton cannot run on {self._device}, so PyTorch does, more slowly; {remedy} (it {fault[:300]})"
        else:
            self.refused |= {name}
            message = f"the {name} kernel on {self._device} {fault}; using {instead} instead"
        warnings.warn(message, MsdecWarning, stacklevel=2)


def _fault(difference: Callable[[], Tensor], tolerance: float) -> str | None:
    try:
        with _announcing_compilation():
            gap = difference().abs().max().item()
    except MsdecError:  # the machine lacks something that the definition needs too
        raise
    except Exception as error:  # compiling or launching
        if is_out_of_memory(error):
            raise
        return f"failed: {describe(error)}"
    return None if gap <= tolerance else f"is off by {gap:.3g}"


@contextmanager
def _announcing_compilation() -> Iterator[None]:
    """Tell the user if Triton does not find a kernel in its cache."""
    knobs = sys.modules.get("triton.knobs")
    if knobs is None:  # the kernels are not Triton's
        yield
        return

    def listen(*, cache_hit: bool, **_: object) -> None:
        if not cache_hit:
            announce()

    theirs = knobs.compilation.listener
    knobs.compilation.listener = theirs or listen
    try:
        yield
    finally:
        knobs.compilation.listener = theirs
