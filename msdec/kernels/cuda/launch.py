"""Starting a kernel."""

from contextlib import nullcontext
from typing import Any

import torch
import triton
from torch import Tensor


def launch(kernel: Any, count: int, lanes: int, first: Tensor, *arguments: object, **constants: object) -> None:
    """Run `kernel(first, *arguments, count)` over `count` items, on the current stream of `first`'s device."""
    with torch.cuda.device(first.device) if first.is_cuda else nullcontext():
        kernel[(triton.cdiv(count, lanes),)](
            first, *arguments, count, LANES=lanes, num_warps=min(lanes // 32, 4), **constants
        )
