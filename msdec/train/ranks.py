"""One process, or several under `torchrun`, behind one interface."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import nn

from msdec.engine.devices import find_device
from msdec.errors import SettingsError


@dataclass(frozen=True)
class Ranks:
    """This process's place among those that train together. Rank 0 writes the files."""

    device: torch.device
    rank: int = 0
    count: int = 1

    def average_gradients(self, module: nn.Module) -> None:
        """Average them over the ranks, in one exchange. Every rank's step must have reached the same parameters."""
        if self.count == 1:
            return
        gradients = [it.grad for it in module.parameters() if it.grad is not None]
        total = torch.cat([it.flatten() for it in gradients])
        dist.all_reduce(total)
        for gradient, part in zip(gradients, total.split([it.numel() for it in gradients]), strict=True):
            gradient.copy_(part.view(gradient.shape) / self.count)

    def agree(self, *values: float) -> list[float]:
        """The greatest of each value over the ranks, so that all stop and validate at the same step."""
        if self.count == 1:
            return list(values)
        shared = torch.tensor(values, dtype=torch.float64, device=self.device)
        dist.all_reduce(shared, dist.ReduceOp.MAX)
        return shared.tolist()


def _has_other_ranks() -> bool:
    """Raises if the environment promises other processes, and does not say how to meet them."""
    size = os.environ.get("WORLD_SIZE") or "1"
    if not size.isdecimal():
        raise SettingsError(f"WORLD_SIZE must be a whole number, not {size!r}")
    if int(size) > 1 and (missing := [it for it in ("RANK", "MASTER_ADDR", "MASTER_PORT") if not os.environ.get(it)]):
        raise SettingsError(
            f"WORLD_SIZE is {size}, but there is no {' or '.join(missing)}; "
            "start the job with torchrun, or unset WORLD_SIZE to train alone"
        )
    return int(size) > 1


@contextmanager
def join_ranks(device_name: str | None) -> Iterator[Ranks]:
    if not _has_other_ranks():
        yield Ranks(find_device(device_name))
        return
    # Finding a device runs a kernel on it, so a rank must ask for its own GPU first.
    wants_cuda = torch.cuda.is_available() if device_name is None else device_name.startswith("cuda")
    device = find_device(f"cuda:{os.environ.get('LOCAL_RANK', '0')}" if wants_cuda else device_name)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield Ranks(device, dist.get_rank(), dist.get_world_size())
    finally:
        dist.destroy_process_group()
