"""How every Numba kernel is compiled.

Note [Kernel rules]
-------------------
- Kernels are serial and release the GIL; the engine spreads them over cores. Numba's `parallel=True` aborts the
  process on concurrent calls or after a fork, depending on its threading layer.
- They allocate nothing: callers pass scratch arrays. That lets us switch off reference counting, whose atomic
  operations on every row slice would cost as much as the short vector loops themselves.
- Inner loops index slices from zero. With a variable offset, Numba's test for a negative index stops vectorisation.
- Callers pass contiguous, writable arrays, so that `msdec warm` compiles all there is. A kernel has one signature, or
  one for int16 and one for float32.
- Bytes are widened explicitly, so that the same source is exact in plain Python (`NUMBA_DISABLE_JIT=1`).
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import cgutils, types

from msdec.jit.cache import KernelCache
from msdec.jit.compiling import KernelCompiler, Part
from msdec.jit.vector_type import Code, natively

F = TypeVar("F", bound=Callable[..., Any])

wide = cast(Callable[[Any], int], np.int64)
# Numba widens all arithmetic to 64 bits. Saying that 32 will do doubles the lanes of a vector.
narrow = cast(Callable[[Any], int], np.int32)
unsigned = cast(Callable[[Any], int], np.uint64)  # an index that needs no test for being negative

_OPTIONS = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "_nrt": False,
    "fastmath": {"contract", "nnan", "nsz"},
}


def kernel(function: F) -> F:
    """Compile an entry point, cached on disk where there is a writable place for it."""
    dispatcher = numba.njit(pipeline_class=KernelCompiler, **_OPTIONS)(function)
    if not numba.config.DISABLE_JIT:
        dispatcher._cache = KernelCache(function)
    return cast(F, dispatcher)


def inline(function: F) -> F:
    """Compile a part of a kernel, to be merged into its callers. Python cannot call the result."""
    return function if numba.config.DISABLE_JIT else cast(F, Part(function, _OPTIONS | {"forceinline": True}))


def subroutine(function: F) -> F:
    """Compile a part that stays a function of its own, so that it takes no registers from its caller's loops."""
    return function if numba.config.DISABLE_JIT else cast(F, Part(function, _OPTIONS | {"forceinline": False}))


def prefer_wide_vectors() -> None:
    """Called in a kernel, lets it use AVX-512 where there is any. LLVM otherwise stops at 256 bits."""


@natively(prefer_wide_vectors, lambda: types.none)
def _mark_function(code: Code) -> Any:
    set.add(code.builder.function.attributes, '"prefer-vector-width"="512"')  # llvmlite's own `add` knows only keywords
    return code.context.get_dummy_value()


def fill(array: np.ndarray, byte: int) -> None:
    """Set every byte of a contiguous array. Numba's own `fill` would compile a nest of loops for each kind of array."""
    array.view(np.uint8).fill(byte)


@natively(fill, lambda array, _: types.none if array.layout == "C" else None)
def _fill(code: Code, array: Any, byte: Any) -> Any:
    parts = code.context.make_array(array.type)(code.context, code.builder, array.value)
    value = code.context.cast(code.builder, byte.value, byte.type, types.uint8)
    cgutils.memset(code.builder, parts.data, code.builder.mul(parts.nitems, parts.itemsize), value)
    return code.context.get_dummy_value()


@inline
def clear(array: np.ndarray) -> None:
    fill(array, 0)


def copy(source: np.ndarray, start: int, target: np.ndarray, place: int, count: int) -> None:
    """Copy between two arrays of one type and one axis. LLVM would compile a loop three times, for its vectors."""
    target[place : place + count] = source[start : start + count]


@natively(copy, lambda source, _start, target, *_: types.none if source.dtype == target.dtype else None)
def _copy(code: Code, source: Any, start: Any, target: Any, place: Any, count: Any) -> Any:
    length = code.context.cast(code.builder, count.value, count.type, types.intp)
    ends = [code.span(array, index, length) for array, index in ((target, place), (source, start))]
    cgutils.raw_memcpy(code.builder, *ends, length, source.type.dtype.bitwidth // 8)
    return code.context.get_dummy_value()
