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
from numba import config
from numba.core import cgutils, codegen, types

from msdec.jit import inline
from msdec.jit.vector_type import Code, Vector, natively

Lanes = Any  # a vector: an ndarray in plain Python, and a `Vector` in a kernel

_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
REGISTER_BYTES = 64 if "+avx512bw" in _FEATURES else 32  # narrower registers take these vectors in pairs


@cache
def loader(lanes: int) -> Callable[[np.ndarray, Any], Lanes]:
    """A function that loads this many elements from an index on."""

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
    result = code.machine_type(code.result)(None)
    for lane, index in enumerate(code.numbers_in(indices)):
        result = code.builder.insert_element(
            result, code.builder.load(code.address(array, index)), cgutils.int32_t(lane)
        )
    return result


def scatter(array: np.ndarray, indices: Lanes, values: Lanes) -> None:
    array[indices] = values


@natively(scatter, lambda array, _, values: types.none if array.dtype == values.dtype else None)
def _scatter(code: Code, array: Any, indices: Any, values: Any) -> Any:
    for index, value in zip(code.numbers_in(indices), code.numbers_in(values), strict=True):
        code.builder.store(value.value, code.address(array, index))
    return code.context.get_dummy_value()


def shuffler(order: Iterable[int]) -> Callable[[Lanes, Lanes], Lanes]:
    """A function that picks these lanes from two like vectors, joined end to end."""
    places = list(order)

    def shuffle(first: Lanes, second: Lanes) -> Lanes:
        return np.concatenate([first, second])[places]

    @natively(shuffle, lambda first, _: Vector(first.dtype, len(places)))
    def _(code: Code, first: Any, second: Any) -> Any:
        return code.shuffle(first.value, second.value, places)

    return shuffle


def dealers(lanes: int) -> list[Callable[[Lanes, Lanes], Lanes]]:
    """Two shufflers for vectors of this many lanes: one that picks the even lanes of both, and one the odd."""
    return [shuffler(range(first, 2 * lanes, 2)) for first in (0, 1)]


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


def total(values: Lanes) -> np.float32:
    """Add up float32 lanes, in any order."""
    return values.sum()


@natively(total, lambda values: values.dtype)
def _total(code: Code, values: Any) -> Any:
    number = values.value.type.element
    result = code.call(f"llvm.vector.reduce.fadd.v{values.type.lanes}f32", number, number(-0.0), values.value)
    result.fastmath.add("reassoc")
    return result


def square_root(values: Lanes) -> Lanes:
    return np.sqrt(values)


@natively(square_root, lambda values: values)
def _square_root(code: Code, values: Any) -> Any:
    return code.call(f"llvm.sqrt.v{values.type.lanes}f32", values.value.type, values.value)


def absolute(values: Lanes) -> Lanes:
    return np.abs(values)


@natively(absolute, lambda values: values)
def _absolute(code: Code, values: Any) -> Any:
    lanes, dtype = code.result.lanes, code.result.dtype
    if isinstance(dtype, types.Float):
        return code.call(f"llvm.fabs.v{lanes}f{dtype.bitwidth}", values.value.type, values.value)
    return code.call(f"llvm.abs.v{lanes}i{dtype.bitwidth}", values.value.type, values.value, cgutils.false_bit)


@inline
def clipped(values: Lanes, least: Any, most: Any) -> Lanes:
    return minimum(maximum(values, least), most)


def convert(values: Lanes, dtype: type) -> Lanes:
    """From a mask or any type of number to any. Floats must fit in an integer type, and are cut towards zero."""
    return values.astype(dtype)


@natively(convert, lambda values, dtype: Vector(dtype.instance_type, values.lanes))
def _convert(code: Code, values: Any, _: Any) -> Any:
    source, target, value = values.type.dtype, code.result.dtype, values.value
    if source == target:
        return value
    words = Vector(types.int32, code.result.lanes)
    if isinstance(source, types.Float):
        return _resized(code, code.builder.fptosi(value, code.machine_type(words)), True, code.result)
    if isinstance(target, types.Float):
        whole = _resized(code, value, getattr(source, "signed", False), words)
        return code.builder.sitofp(whole, code.machine_type(code.result))
    return _resized(code, value, getattr(source, "signed", False), code.result)


def _resized(code: Code, value: Any, is_signed: bool, vector: Vector) -> Any:
    target = code.machine_type(vector)
    if target.element.width < value.type.element.width:
        return code.builder.trunc(value, target)
    return (code.builder.sext if is_signed else code.builder.zext)(value, target)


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


def lowest_bit(bits: int) -> int:
    """The place of the lowest bit that is set. There is one."""
    return (int(bits) & -int(bits)).bit_length() - 1


@natively(lowest_bit, lambda bits: bits)
def _lowest_bit(code: Code, bits: Any) -> Any:
    return code.builder.cttz(bits.value, cgutils.true_bit)
