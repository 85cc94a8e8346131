"""Small tables on a device. They are kept, since each copy from the host would synchronise."""

from functools import cache

import torch
from torch import Tensor


def constant(values: tuple, dtype: torch.dtype, device: torch.device) -> Tensor:
    if torch.compiler.is_compiling():  # a tracer's stand-in for a tensor must not be kept
        return torch.tensor(values, dtype=dtype, device=device)
    return _kept(values, dtype, device)


@cache
def _kept(values: tuple, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)
