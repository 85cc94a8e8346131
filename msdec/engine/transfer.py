"""Moving bytes between the host and a device.

Note [Buffer lifetimes on CUDA]
-------------------------------
Levels go up on a stream of their own, so that the copy overlaps the previous batch's solve. Three things keep that
safe. The solving stream waits for an event after the copy. `record_stream` stops the allocator from reusing the device
buffer until the solving stream is done with it. And torch's pinned allocator holds a host buffer back until the
asynchronous copies from it have finished.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor


@cache
def _copy_stream(device: torch.device) -> torch.cuda.Stream:
    return torch.cuda.Stream(device)


def upload(arrays: Sequence[np.ndarray], device: torch.device) -> Tensor:
    """Stack uint8 arrays on `device`, ready for work on the caller's current stream."""
    if device.type != "cuda":
        return torch.from_numpy(np.stack(arrays)).to(device)
    staged = torch.empty((len(arrays), *arrays[0].shape), dtype=torch.uint8, device="cpu", pin_memory=True)
    np.stack(arrays, out=staged.numpy())
    copying, solving = _copy_stream(device), torch.cuda.current_stream(device)
    with torch.cuda.stream(copying):
        levels = staged.to(device, non_blocking=True)
    solving.wait_event(copying.record_event())
    levels.record_stream(solving)
    return levels


def download(pictures: Sequence[Tensor]) -> list[np.ndarray]:
    """(C, H, W) tensors of one device as (H, W) or (H, W, 3) arrays, for one wait in all."""
    copies = [picture.to("cpu", non_blocking=picture.is_cuda) for picture in pictures]
    if pictures and pictures[0].is_cuda:
        torch.cuda.current_stream(pictures[0].device).record_event().synchronize()
    return [copy.numpy()[0] if len(copy) == 1 else copy.numpy().transpose(1, 2, 0) for copy in copies]
