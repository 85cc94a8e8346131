"""Tensors as the kernels take them, and back. NumPy does the shaping, since each torch operation gives up the GIL."""

import math

import numpy as np
import torch
from torch import Tensor

_LINE = 16  # floats in a cache line


def planes(image: Tensor) -> np.ndarray:
    """A (B, C, H, W) tensor as a contiguous array of shape (B·C, H, W), which shares its memory where it can."""
    return np.ascontiguousarray(image.numpy()).reshape(-1, *image.shape[-2:])


def shaped_as(array: np.ndarray, image: Tensor) -> Tensor:
    return torch.from_numpy(array.reshape(image.shape))


def aligned_empty(*shape: int) -> np.ndarray:
    """A float32 array that starts on a cache line."""
    memory = np.empty(math.prod(shape) + _LINE, np.float32)
    return memory[-memory.ctypes.data // 4 % _LINE :][: math.prod(shape)].reshape(shape)


def aligned_zeros(*shape: int) -> np.ndarray:
    array = aligned_empty(*shape)
    array.fill(0)
    return array
