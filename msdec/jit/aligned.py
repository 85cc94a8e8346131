"""Arrays that start on a cache line, so that no vector in them lies across two."""

import ctypes
import math

import numpy as np

_LINE = 64  # bytes


def aligned_empty(*shape: int, dtype: type = np.float32) -> np.ndarray:
    memory = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + _LINE, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(memory.data))  # several times quicker than `memory.ctypes`
    return np.ndarray(shape, dtype, memory, -address % _LINE)


def aligned_zeros(*shape: int, dtype: type = np.float32) -> np.ndarray:
    array = aligned_empty(*shape, dtype=dtype)
    array.fill(0)
    return array


def aligned_copy(values: np.ndarray, dtype: type = np.float32) -> np.ndarray:
    array = aligned_empty(*values.shape, dtype=dtype)
    array[...] = values
    return array
