"""Arrays as the kernels take them. NumPy does the shaping, since each torch operation gives up the GIL."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

F = TypeVar("F", bound=Callable[..., Any])

_WIDEST, _MOST = 4096, 64  # at up to 64 bytes a pixel, a cache then holds at most 17 MB


def cached_by_width(function: F) -> F:
    """Cache a function whose last argument is a width. Wide lines are made each time, which bounds its bytes."""
    cached = lru_cache(_MOST)(function)
    return cast(F, wraps(function)(lambda *arguments: (cached if arguments[-1] <= _WIDEST else function)(*arguments)))


def planes(image: Tensor) -> np.ndarray:
    """Return a (B, C, H, W) tensor as a contiguous array of shape (B·C, H, W), sharing its memory where it can."""
    return np.ascontiguousarray(image.numpy()).reshape(-1, *image.shape[-2:])


def samples(image: Tensor) -> np.ndarray:
    """Do the same, with one axis."""
    return image.numpy().ravel()


def shaped_as(array: np.ndarray, image: Tensor) -> Tensor:
    return torch.from_numpy(array.reshape(image.shape))
