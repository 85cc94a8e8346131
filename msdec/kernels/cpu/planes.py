"""Tensors as the kernels take them."""

import numpy as np
from torch import Tensor


def planes(image: Tensor) -> np.ndarray:
    """A (B, C, H, W) tensor as a contiguous array of shape (B·C, H, W), which shares its memory where it can."""
    return image.contiguous().numpy().reshape(-1, *image.shape[-2:])
