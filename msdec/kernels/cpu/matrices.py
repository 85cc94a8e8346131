"""Small sums and matrix products of float32, held in vector registers, which LLVM does not work out for itself.

Each is a plain Python function that states its result, with generated code in its place inside a kernel. The last
axis of every array is contiguous, and a multiple of `LANES` long. Nothing here checks bounds.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, overload

LANES = 16
ROWS = 12
_UNROLLED = 4
_SUMS = 12  # enough to hide the latency of a multiply-add, and few enough for the registers of AVX2


class _Code:
    """Emits operations on the widest vectors that the processor has."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        features = context.codegen().magic_tuple()[2]
        self.lanes = 16 if "+avx512f" in features else 8 if "+avx" in features else 4
        self.context = context
        self.builder = builder
        self.vector = ir.VectorType(ir.FloatType(), self.lanes)
        self.arrays = list(zip(signature.args[0], cgutils.unpack_tuple(builder, arguments[0]), strict=True))

    def vectors_along(self, array: Any) -> Any:
        """A loop over the last axis, one vector at a time."""
        return self.steps(self.length(array), self.lanes)

    def length(self, array: Any) -> Any:
        return cgutils.unpack_tuple(self.builder, self._view(array).shape)[-1]

    def steps(self, end: Any, step: int) -> Any:
        """A loop that yields its place and its count."""
        end = cgutils.intp_t(end) if isinstance(end, int) else end
        return cgutils.for_range_slice(self.builder, end.type(0), end, end.type(step))

    def place(self, array: Any, *index: Any) -> Any:
        """The address of an element."""
        view = self._view(array)
        index = tuple(cgutils.intp_t(it) if isinstance(it, int) else it for it in index)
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


def panels(matrix: np.ndarray) -> np.ndarray:
    """(..., K, N) as `multiply` takes it: (..., N / LANES, K, LANES), so that it is read in one sweep."""
    return np.swapaxes(matrix.reshape(*matrix.shape[:-1], -1, LANES), -2, -3)


def multiply(left: np.ndarray, right: np.ndarray, bias: np.ndarray, product: np.ndarray) -> None:
    """`left` has `ROWS` rows, and `right` is in `panels`."""
    product[...] = left @ np.concatenate(list(right), 1) + bias


def _emit_multiply(code: _Code, left: Any, right: Any, bias: Any, product: Any) -> None:
    """The register block is a panel wide: 12 rows by one vector with AVX-512, and 6 by two with AVX2.

    AVX-512 spreads a number as part of the multiply-add. With AVX2 that is a load of its own, so each must serve twice.
    """
    builder = code.builder
    offsets = [cgutils.intp_t(it) for it in range(0, LANES, code.lanes)]
    height = _SUMS // len(offsets)
    sums = [[cgutils.alloca_once(builder, code.vector) for _ in offsets] for _ in range(height)]
    with code.steps(code.length(bias), LANES) as (column, panel), code.steps(ROWS, height) as (top, _):
        rows = [builder.add(top, top.type(row)) for row in range(height)]
        for totals in sums:
            for offset, total in zip(offsets, totals, strict=True):
                builder.store(code.load(code.place(bias, builder.add(column, offset))), total)
        with code.steps(code.length(left), _UNROLLED) as (start, _):
            lines = [code.place(left, row, start) for row in rows]
            weights = code.place(right, panel, start, 0)
            for step in range(_UNROLLED):
                factors = [code.load(builder.gep(weights, [it.type(step * LANES + it.constant)])) for it in offsets]
                for line, totals in zip(lines, sums, strict=True):
                    term = code.spread(builder.gep(line, [cgutils.intp_t(step)]))
                    for factor, total in zip(factors, totals, strict=True):
                        builder.store(code.multiply_add(term, factor, builder.load(total)), total)
        for row, totals in zip(rows, sums, strict=True):
            for offset, total in zip(offsets, totals, strict=True):
                code.store(builder.load(total), code.place(product, row, builder.add(column, offset)))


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
