"""A user's module as the method of a request. It may be trained between two calls."""

from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from msdec.errors import SettingsError
from msdec.reconstruct.methods.base import Reconstructor
from msdec.reconstruct.methods.own import OwnMethod
from msdec.reconstruct.operations import Operations
from msdec.reconstruct.solvers import Solver, Task


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A module as the engine runs it. It keeps its own solvers, so that they go when it does.

    Attributes:
        numbers: Those of one of our methods, when it was copied. Another module is not copied, and has None.
    """

    method: Reconstructor
    device: torch.device
    numbers: Tensor | None
    _solvers: dict[Task, Solver] = field(default_factory=dict)

    def solver(self, task: Task, operations: Operations) -> Solver:
        return self._solvers.get(task) or self._solvers.setdefault(task, Solver.of(self.method, task, operations))


def snapshot_of(module: nn.Module, device: torch.device, latest: Snapshot | None = None) -> Snapshot:
    """Return the `latest` snapshot, unless the module has changed since."""
    if latest and latest.device != device:
        latest = None
    if not (isinstance(module, Reconstructor) and type(module).forward is Reconstructor.forward):
        if device_of(module) not in (None, device):
            raise SettingsError(f"the module is on {device_of(module)}, but the decoder on {device}; move it there")
        return latest or Snapshot(OwnMethod(module), device, None)
    numbers = _numbers_in(module)
    if latest and latest.numbers is not None and _are_same(latest.numbers, numbers):
        return latest
    return Snapshot(module.snapshot(device), device, numbers)


def device_of(module: nn.Module) -> torch.device | None:
    """Return where its parameters are, if it has any."""
    return next((it.device for it in module.parameters()), None)


@torch.no_grad()
def _numbers_in(module: nn.Module) -> Tensor:
    """Return the values to compare. Version counters would miss a write through `.data`."""
    return torch.cat([it.flatten() for it in module.state_dict().values()] or [torch.empty(0)])


def _are_same(first: Tensor, second: Tensor) -> bool:
    return first.device == second.device and (first.is_meta or torch.equal(first, second))
