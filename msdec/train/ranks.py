"""One process, or several under `torchrun`, behind one interface."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import nn

from msdec.engine.devices import find_device


@dataclass(frozen=True)
class Ranks:
    """This process's place among those that train together. Rank 0 keeps the clock and writes the files."""

    device: torch.device
    rank: int = 0
    count: int = 1

    def replicate(self, network: nn.Module) -> nn.Module:
        """`network`, with its gradients averaged over the ranks."""
        return network if self.count == 1 else nn.parallel.DistributedDataParallel(network)

    def agree(self, *values: float) -> list[float]:
        """Rank 0's `values`, so that all ranks stop and validate at the same step."""
        if self.count == 1:
            return list(values)
        shared = torch.tensor(values, dtype=torch.float64, device=self.device)
        dist.broadcast(shared, 0)
        return shared.tolist()


@contextmanager
def join_ranks(device_name: str | None) -> Iterator[Ranks]:
    device = find_device(device_name)
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield Ranks(device)
        return
    if device.type == "cuda":
        device = find_device(f"cuda:{os.environ['LOCAL_RANK']}")
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield Ranks(device, dist.get_rank(), dist.get_world_size())
    finally:
        dist.destroy_process_group()
