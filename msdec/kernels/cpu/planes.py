"""Tensors as the kernels take them, and back. NumPy does the shaping, since each torch operation gives up the GIL."""

import numpy as np
import torch
from torch import Tensor


def planes(image: Tensor) -> np.ndarray:
    """A (B, C, H, W) tensor as a contiguous array of shape (B·C, H, W), which shares its memory where it can."""
    return np.ascontiguousarray(image.numpy()).reshape(-1, *image.shape[-2:])


def shaped_as(array: np.ndarray, image: Tensor) -> Tensor:
    return torch.from_numpy(array.reshape(image.shape))
