"""Transposing float32 arrays in vector registers, which LLVM does not work out for itself."""

from collections.abc import Iterable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, overload

from msdec.jit import inline

_SIDE, _HALF = 8, 4
_UNPACKINGS = (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)  # perfect shuffles within each half


@inline
def transpose(source: np.ndarray, target: np.ndarray, height: int, width: int) -> None:
    """`target[:width, :height] = source[:height, :width].T`, for arrays whose rows are contiguous."""
    tall, wide = height // _SIDE * _SIDE, width // _SIDE * _SIDE
    for y in range(0, tall, _SIDE):
        for x in range(0, wide, _SIDE):
            _transpose_block(source, target, y, x)
    for y in range(height):
        for x in range(wide if y < tall else 0, width):
            target[x, y] = source[y, x]


def _transpose_block(source: np.ndarray, target: np.ndarray, y: int, x: int) -> None:
    target[x : x + _SIDE, y : y + _SIDE] = source[y : y + _SIDE, x : x + _SIDE].T


@intrinsic
def _shuffle_block(_typing: Any, types: Any) -> tuple[Any, Any]:
    """Two perfect shuffles transpose a 4×4 block. A vector holds rows of two, so that no shuffle crosses its middle."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, target, y, x = cgutils.unpack_tuple(builder, arguments[0])

        def vector_at(kind: Any, array: Any, top: Any, row: int, left: Any, column: int, lanes: int) -> Any:
            place = [builder.add(top, top.type(row)), builder.add(left, left.type(column))]
            view = context.make_array(kind)(context, builder, array)
            pointer = cgutils.get_item_pointer(context, builder, kind, view, place)
            return builder.bitcast(pointer, ir.VectorType(ir.FloatType(), lanes).as_pointer())

        def shuffle(first: Any, second: Any, order: Iterable[int]) -> Any:
            return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), _SIDE)(list(order)))

        for left in (0, _HALF):
            quads = [builder.load(vector_at(types[0], source, y, row, x, left, _HALF), align=4) for row in range(_SIDE)]
            lines = [shuffle(quads[row], quads[row + _HALF], range(_SIDE)) for row in range(_HALF)]
            for _ in range(2):
                lines = [shuffle(lines[row], lines[row + 2], order) for row in range(2) for order in _UNPACKINGS]
            for column, line in enumerate(lines, left):
                builder.store(line, vector_at(types[1], target, x, column, y, 0, _SIDE), align=4)
        return context.get_dummy_value()

    return numba.void(types), generate


@overload(_transpose_block, inline="always")
def _compiled_block(source: np.ndarray, target: np.ndarray, y: int, x: int) -> Any:
    def shuffle(source: np.ndarray, target: np.ndarray, y: int, x: int) -> None:
        _shuffle_block((source, target, y, x))

    return shuffle
