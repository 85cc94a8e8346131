"""Small sums and matrix products of float32, held in vector registers, which LLVM does not work out for itself.

Each is a plain Python function that states its result, with generated code in its place inside a kernel. The last
axis of every array is contiguous, and a multiple of `LANES` long. Nothing here checks bounds.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, overload

LANES = 16
ROWS = 12  # enough sums to hide the latency of a multiply-add, and few enough for the registers of AVX2


def aligned_zeros(*shape: int) -> np.ndarray:
    """A float32 array that starts on a cache line."""
    memory = np.zeros(math.prod(shape) + LANES, np.float32)
    return memory[-memory.ctypes.data // 4 % LANES :][: math.prod(shape)].reshape(shape)


class _Code:
    """Emits operations on the widest vectors that the processor has."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        features = context.codegen().magic_tuple()[2]
        self.lanes = 16 if "+avx512f" in features else 8 if "+avx" in features else 4
        self.context, self.builder, self.vector = context, builder, ir.VectorType(ir.FloatType(), self.lanes)
        self.arrays = list(zip(signature.args[0], cgutils.unpack_tuple(builder, arguments[0]), strict=True))

    def vectors_along(self, array: Any) -> Any:
        """A loop over the last axis, one vector at a time."""
        length = cgutils.unpack_tuple(self.builder, self._view(array).shape)[-1]
        return cgutils.for_range_slice(self.builder, length.type(0), length, length.type(self.lanes))

    def place(self, array: Any, *index: Any) -> Any:
        """The address of an element."""
        view, index = self._view(array), tuple(cgutils.intp_t(it) if isinstance(it, int) else it for it in index)
        line = cgutils.get_item_pointer(self.context, self.builder, array[0], view, [*index[:-1], cgutils.intp_t(0)])
        return self.builder.gep(line, index[-1:])

    def load(self, place: Any) -> Any:
        return self.builder.load(self.builder.bitcast(place, self.vector.as_pointer()), align=4)

    def store(self, value: Any, place: Any) -> None:
        self.builder.store(value, self.builder.bitcast(place, self.vector.as_pointer()), align=4)

    def spread(self, place: Any) -> Any:
        """One number in every lane."""
        first = self.builder.insert_element(self.vector(None), self.builder.load(place), cgutils.int32_t(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, self.lanes)(None))

    def multiply_add(self, left: Any, right: Any, total: Any) -> Any:
        return self.builder.fadd(self.builder.fmul(left, right, flags=["contract"]), total, flags=["contract"])

    def combine(self, factors: Sequence[float], values: Sequence[Any]) -> Any:
        total = self.vector([-0.0] * self.lanes)  # adding this, or multiplying by one, compiles to nothing
        for factor, value in sorted(zip(factors, values, strict=True), key=lambda term: term[0] != 1):
            if factor:
                total = self.multiply_add(self.vector([factor] * self.lanes), value, total)
        return total

    def _view(self, array: Any) -> Any:
        return self.context.make_array(array[0])(self.context, self.builder, array[1])


def _generated(plain: Callable[..., None], emit: Callable[..., None]) -> None:
    """Have kernels run what `emit` writes wherever they call `plain`."""

    @intrinsic
    def generated(_typing: Any, types: Any) -> tuple[Any, Any]:
        def generate(context: Any, *more: Any) -> Any:
            code = _Code(context, *more)
            emit(code, *code.arrays)
            return context.get_dummy_value()

        return numba.void(types), generate

    overload(plain, jit_options={"_nrt": False, "forceinline": True})(lambda *arrays: lambda *arrays: generated(arrays))


def add(first: np.ndarray, second: np.ndarray, total: np.ndarray) -> None:
    total[:] = first + second


def _emit_add(code: _Code, first: Any, second: Any, total: Any) -> None:
    with code.vectors_along(total) as (index, _):
        terms = [code.load(code.place(it, index)) for it in (first, second)]
        code.store(code.builder.fadd(*terms), code.place(total, index))


_generated(add, _emit_add)


def multiply(left: np.ndarray, right: np.ndarray, bias: np.ndarray, product: np.ndarray) -> None:
    """`left` has `ROWS` rows."""
    product[...] = left @ right + bias


def _emit_multiply(code: _Code, left: Any, right: Any, bias: Any, product: Any) -> None:
    builder = code.builder
    sums = [cgutils.alloca_once(builder, code.vector) for _ in range(ROWS)]
    with code.vectors_along(right) as (column, _):
        for total in sums:
            builder.store(code.load(code.place(bias, column)), total)
        with code.vectors_along(left) as (start, _):
            rows = [code.place(left, row, start) for row in range(ROWS)]
            for step in map(cgutils.intp_t, range(code.lanes)):
                factor = code.load(code.place(right, builder.add(start, step), column))
                for row, total in zip(rows, sums, strict=True):
                    term = code.spread(builder.gep(row, [step]))
                    builder.store(code.multiply_add(term, factor, builder.load(total)), total)
        for index, total in enumerate(sums):
            code.store(builder.load(total), code.place(product, index, column))


_generated(multiply, _emit_multiply)


def two_sided(matrix: Sequence[Sequence[float]]) -> Callable[[np.ndarray, np.ndarray], None]:
    """A function that sets `target = matrix @ source @ matrixᵀ`, at each index of a third axis."""
    size = len(matrix[0])

    def transform(source: np.ndarray, target: np.ndarray) -> None:
        target[...] = np.einsum("ij,jkc,lk->ilc", matrix, source, matrix)

    def emit(code: _Code, source: Any, target: Any) -> None:
        with code.vectors_along(source) as (channel, _):
            lines = [[code.load(code.place(source, y, x, channel)) for x in range(size)] for y in range(size)]
            for x, across in enumerate(matrix):
                column = [code.combine(across, line) for line in lines]
                for y, down in enumerate(matrix):
                    code.store(code.combine(down, column), code.place(target, y, x, channel))

    _generated(transform, emit)
    return transform
