"""Short vectors as values in kernels, for loops that LLVM does not vectorise by itself.

Each function here is plain NumPy that states its result, with generated code in its place inside a kernel. So a
kernel reads as ordinary Python, and runs as such with `NUMBA_DISABLE_JIT=1`. Vectors take NumPy's operators, with
another vector of the same type or with a constant; integers wrap. LLVM fits a vector of any length to the registers
that the processor has. Arrays are contiguous and have one axis. `NUMBA_BOUNDSCHECK=1` checks every access.
"""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from msdec.jit import inline
from msdec.jit.vector_type import Code, Vector, natively

Lanes = Any  # a vector: an ndarray in plain Python, and a `Vector` in a kernel


@cache
def loader(lanes: int) -> Callable[[np.ndarray, Any], Lanes]:
    """A function that loads so many elements from an index on."""

    def load(array: np.ndarray, index: int) -> Lanes:
        return array[index + np.arange(lanes)]

    @natively(load, lambda array, _: Vector(array.dtype, lanes))
    def _(code: Code, array: Any, index: Any) -> Any:
        return code.builder.load(code.address(array, index, lanes), align=1)

    return load


@cache
def filler(dtype: type, lanes: int) -> Callable[[Any], Lanes]:
    """A function that puts one number in every lane."""

    def fill(value: Any) -> Lanes:
        return np.full(lanes, value).astype(dtype)

    @natively(fill, lambda _: Vector(getattr(types, np.dtype(dtype).name), lanes))
    def _(code: Code, value: Any) -> Any:
        return code.as_vector(value, code.result)

    return fill


def store(array: np.ndarray, index: Any, values: Lanes) -> None:
    array[index + np.arange(len(values))] = values


@natively(store, lambda array, _, values: types.none if array.dtype == values.dtype else None)
def _store(code: Code, array: Any, index: Any, values: Any) -> Any:
    code.builder.store(values.value, code.address(array, index, values.type.lanes), align=1)
    return code.context.get_dummy_value()


def gather(array: np.ndarray, indices: Lanes) -> Lanes:
    return array[indices]


@natively(gather, lambda array, indices: Vector(array.dtype, indices.lanes))
def _gather(code: Code, array: Any, indices: Any) -> Any:
    return code.lane_by_lane(
        indices, lambda index: code.builder.load(code.address(array, index._replace(type=indices.type.dtype)))
    )


def permute(values: Lanes, indices: Lanes) -> Lanes:
    """Every index is in range."""
    return values[indices]


@natively(permute, lambda values, _: values)
def _permute(code: Code, values: Any, indices: Any) -> Any:
    return code.lane_by_lane(indices, lambda index: code.builder.extract_element(values.value, index.value))


def shuffler(order: Iterable[int]) -> Callable[[Lanes, Lanes], Lanes]:
    """A function that picks these lanes from two like vectors, joined end to end."""
    places = list(order)

    def shuffle(first: Lanes, second: Lanes) -> Lanes:
        return np.concatenate([first, second])[places]

    @natively(shuffle, lambda first, _: Vector(first.dtype, len(places)))
    def _(code: Code, first: Any, second: Any) -> Any:
        return code.shuffle(first.value, second.value, places)

    return shuffle


def where(mask: Lanes, chosen: Lanes, otherwise: Lanes) -> Lanes:
    """One of the two may be a constant."""
    return np.where(mask, chosen, otherwise)


@natively(where, lambda _, chosen, otherwise: chosen if isinstance(chosen, Vector) else otherwise)
def _where(code: Code, mask: Any, chosen: Any, otherwise: Any) -> Any:
    return code.builder.select(mask.value, code.as_vector(chosen, code.result), code.as_vector(otherwise, code.result))


def minimum(values: Lanes, bound: Lanes) -> Lanes:
    return np.minimum(values, bound)


def maximum(values: Lanes, bound: Lanes) -> Lanes:
    return np.maximum(values, bound)


for _function, _relation in ((minimum, "<"), (maximum, ">")):

    @natively(_function, lambda values, _: values)
    def _extreme(code: Code, values: Any, bound: Any, relation: str = _relation) -> Any:
        other = code.as_vector(bound, code.result)
        return code.builder.select(code.compare(relation, values.type, values.value, other), values.value, other)


@inline
def clamp(values: Lanes, bound: np.float32) -> Lanes:
    """float32 lanes, to within ±`bound`. As integers, which twice as many of AMD's units can compare.

    Signed, the negative floats all lie below `bound`; unsigned, the positive ones all lie below its negative.
    """
    capped = minimum(reinterpret(values, np.int32), np.float32(bound).view(np.int32))
    return reinterpret(minimum(reinterpret(capped, np.uint32), np.float32(-bound).view(np.uint32)), np.float32)


def convert(values: Lanes, dtype: type) -> Lanes:
    """From one integer type, or from a mask, to another integer type."""
    return values.astype(dtype)


@natively(convert, lambda values, dtype: Vector(dtype.instance_type, values.lanes))
def _convert(code: Code, values: Any, _: Any) -> Any:
    target = code.machine_type(code.result)
    if target.element.width < values.value.type.element.width:
        return code.builder.trunc(values.value, target)
    widen = code.builder.sext if getattr(values.type.dtype, "signed", False) else code.builder.zext
    return widen(values.value, target)


def reinterpret(values: Lanes, dtype: type) -> Lanes:
    """The same bytes as lanes of another type."""
    return values.view(dtype)


def _reinterpreted(values: Vector, dtype: Any) -> Vector:
    return Vector(dtype.instance_type, values.lanes * values.dtype.bitwidth // dtype.instance_type.bitwidth)


@natively(reinterpret, _reinterpreted)
def _reinterpret(code: Code, values: Any, _: Any) -> Any:
    return code.builder.bitcast(values.value, code.machine_type(code.result))


def mask_bits(mask: Lanes) -> int:
    """A mask of up to 32 lanes as a number, with lane 0 lowest."""
    return int(mask @ (1 << np.arange(len(mask))))


@natively(mask_bits, lambda _: types.int64)
def _mask_bits(code: Code, mask: Any) -> Any:
    return code.builder.zext(code.builder.bitcast(mask.value, ir.IntType(mask.type.lanes)), ir.IntType(64))


def dot_pairs(values: Lanes, weights: Lanes) -> Lanes:
    """The int16 sums of adjacent products of int8 lanes. `values` are not negative, so that no sum overflows."""
    return (values.astype(np.int16) * weights).reshape(-1, 2).sum(1, dtype=np.int16)


@natively(dot_pairs, lambda values, _: Vector(types.int16, values.lanes // 2))
def _dot_pairs(code: Code, values: Any, weights: Any) -> Any:
    builder, lanes = code.builder, values.type.lanes
    if sums := _on_x86(code, "avx512.pmaddubs.w.512", "avx2.pmadd.ub.sw", values, weights):
        return sums
    words = ir.VectorType(ir.IntType(16), lanes)
    products = builder.mul(builder.sext(values.value, words), builder.sext(weights.value, words))
    return builder.add(*(code.shuffle(products, products, range(first, lanes, 2)) for first in (0, 1)))


def saturated_pairs(first: Lanes, second: Lanes) -> Lanes:
    """Two int16 vectors, clipped to int8, and interleaved lane by lane."""
    return np.stack([first, second], 1).ravel().clip(-128, 127).astype(np.int8)


@natively(saturated_pairs, lambda first, _: Vector(types.int8, 2 * first.lanes))
def _saturated_pairs(code: Code, first: Any, second: Any) -> Any:
    lanes = first.type.lanes
    if packed := _on_x86(code, "avx512.packsswb.512", "avx2.packsswb", first, second):  # eight of each in turn
        return code.shuffle(packed, packed, [at // 16 * 16 + at % 2 * 8 + at % 16 // 2 for at in range(2 * lanes)])
    words = code.shuffle(first.value, second.value, [at // 2 + at % 2 * lanes for at in range(2 * lanes)])
    for relation, bound in (("<", 127), (">", -128)):
        bounds = words.type([bound] * 2 * lanes)
        words = code.builder.select(code.builder.icmp_signed(relation, words, bounds), words, bounds)
    return code.builder.trunc(words, code.machine_type(code.result))


def _on_x86(code: Code, avx512: str, avx2: str, *operands: Any) -> Any:
    """The named instruction on 512 bits, or its AVX2 form on each half. None if neither applies."""
    result, lanes = code.machine_type(code.result), operands[0].type.lanes

    def call(name: str, count: int, values: list[Any]) -> Any:
        kind = ir.FunctionType(ir.VectorType(result.element, count), [it.type for it in values])
        return code.builder.call(cgutils.get_or_insert_function(code.builder.module, kind, f"llvm.x86.{name}"), values)

    if result.count * result.element.width != 512 or not code.has("avx2"):
        return None
    if code.has("avx512bw"):
        return call(avx512, result.count, [it.value for it in operands])
    low, high = (
        call(avx2, result.count // 2, [code.shuffle(it.value, it.value, half) for it in operands])
        for half in (range(lanes // 2), range(lanes // 2, lanes))
    )
    return code.shuffle(low, high, range(result.count))


def lowest_bit(bits: int) -> int:
    """The place of the lowest bit that is set. There is one."""
    return (int(bits) & -int(bits)).bit_length() - 1


@natively(lowest_bit, lambda bits: bits)
def _lowest_bit(code: Code, bits: Any) -> Any:
    return code.builder.cttz(bits.value, cgutils.true_bit)
