"""Transposing float32 arrays in vector registers, which LLVM does not work out for itself."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, overload

from msdec.jit import inline

_SIDE = 8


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
    """Three perfect shuffles of eight vectors are their transpose."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, target, y, x = cgutils.unpack_tuple(builder, arguments[0])
        vector = ir.VectorType(ir.FloatType(), _SIDE)

        def rows(kind: Any, array: Any, top: Any, left: Any) -> list[Any]:
            view = context.make_array(kind)(context, builder, array)
            places = ([builder.add(top, top.type(row)), left] for row in range(_SIDE))
            pointers = (cgutils.get_item_pointer(context, builder, kind, view, place) for place in places)
            return [builder.bitcast(pointer, vector.as_pointer()) for pointer in pointers]

        lines = [builder.load(pointer, align=4) for pointer in rows(types[0], source, y, x)]
        halves = [
            ir.VectorType(ir.IntType(32), _SIDE)([at + i // 2 + i % 2 * _SIDE for i in range(_SIDE)]) for at in (0, 4)
        ]
        for _ in range(3):
            lines = [builder.shuffle_vector(lines[i], lines[i + 4], half) for i in range(4) for half in halves]
        for line, pointer in zip(lines, rows(types[1], target, x, y), strict=True):
            builder.store(line, pointer, align=4)
        return context.get_dummy_value()

    return numba.void(types), generate


@overload(_transpose_block, inline="always")
def _compiled_block(source: np.ndarray, target: np.ndarray, y: int, x: int) -> Any:
    def shuffle(source: np.ndarray, target: np.ndarray, y: int, x: int) -> None:
        _shuffle_block((source, target, y, x))

    return shuffle
