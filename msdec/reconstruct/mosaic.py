"""A Bayer frame as four half-size channels, in reading order, and back."""

import numpy as np
import torch.nn.functional as F
from torch import Tensor

PLANES = 4


def stack_planes(levels: np.ndarray, block: int) -> np.ndarray:
    """Levels of shape (1, H, W) as (4, ⌈H/2⌉, ⌈W/2⌉).

    An odd side gains a line with the right shifts: the one a pattern earlier, or else the last, of the other colour.
    """
    for axis in (1, 2):
        if (length := levels.shape[axis]) % 2:
            source = length - 2 * block if length > 2 * block else length - 1
            levels = np.concatenate([levels, levels.take([source], axis)], axis)
    return np.stack([levels[0, y::2, x::2] for y in (0, 1) for x in (0, 1)])


def interleave_planes(planes: Tensor, height: int, width: int) -> Tensor:
    """The inverse of `stack_planes`."""
    return F.pixel_shuffle(planes, 2)[:, :height, :width].contiguous()
