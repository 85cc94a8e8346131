"""Arrays that start on a cache line, so that no vector in them lies across two."""

import math

import numpy as np

_LINE = 64  # bytes


def aligned_empty(*shape: int, dtype: type = np.float32) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _LINE, np.uint8)
    start = -memory.ctypes.data % _LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def aligned_zeros(*shape: int) -> np.ndarray:
    array = aligned_empty(*shape)
    array.fill(0)
    return array
