"""Each vector function in three forms: as NumPy states it, with x86's instructions, and in general."""

import numba
import numpy as np
import pytest

from msdec.jit import simd
from msdec.jit.fixed_point import dot_pairs, interleaved, packed, saturated_difference, saturated_sum, scaled
from msdec.jit.vector_type import Code


def pack_words(values, _):
    return packed(values, np.int16)


def pack_signed(values, _):
    return packed(values, np.int8)


def pack_unsigned(values, _):
    return packed(values, np.uint8)


def dot_bytes(values, weights):
    return dot_pairs(values & 127, weights)


CASES = [
    (scaled, np.int16),
    (saturated_sum, np.int16),
    (saturated_difference, np.uint8),
    (interleaved, np.int8),
    (interleaved, np.int16),
    (dot_pairs, np.int16),
    (dot_bytes, np.int8),
    (pack_words, np.int32),
    (pack_signed, np.int16),
    (pack_unsigned, np.int16),
]


@pytest.mark.parametrize(("function", "dtype"), CASES)
@pytest.mark.parametrize("size", [64, 128])
@pytest.mark.parametrize("is_general", [False, True])
def test_compiled_forms_give_what_numpy_states(monkeypatch, function, dtype, size, is_general):
    if is_general:
        monkeypatch.setattr(Code, "has", lambda *_: False)
    limits, lanes = np.iinfo(dtype), size // np.dtype(dtype).itemsize
    random = np.random.default_rng(size)
    pairs = random.integers(limits.min + 1, limits.max, (20, 2, lanes), dtype, endpoint=True)
    pairs >>= random.integers(0, limits.bits, pairs.shape, dtype) * (random.random(pairs.shape) < 0.5)
    pairs[0] = limits.max
    load, compiled = simd.loader(lanes), numba.njit(function) if function.__module__ == __name__ else function

    @numba.njit
    def run(first, second, result):
        simd.store(result, 0, compiled(load(first, 0), load(second, 0)))

    for first, second in pairs:
        expected = function(first, second)
        run(first, second, result := np.empty_like(expected))
        assert np.array_equal(result, expected)
