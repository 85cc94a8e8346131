"""Vector functions on 8-bit and 16-bit integers, as in `simd.py`.

Where LLVM does not find x86's instruction by itself, a function names it, and has the general form next to that.

Note [Interleaved order]
------------------------
Vector units widen and narrow within groups of 16 bytes. So `interleaved` leaves its pairs in an order of its own, and
`packed` undoes just that order. What lies between the two must treat all lanes alike.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types

from msdec.jit.simd import Lanes
from msdec.jit.vector_type import Argument, Code, Vector, natively

FRACTION_BITS = 15  # of an int16 factor
_GROUP = 16  # bytes


def scaled(values: Lanes, factor: Any) -> Lanes:
    """Multiply by a factor between −1 and 1. int16 lanes are rounded, and take an integer factor to be in 32768ths."""
    if values.dtype.kind == "f":
        return values * np.float32(factor)
    whole = np.rint(factor * (1 << FRACTION_BITS)) if np.asarray(factor).dtype.kind == "f" else factor
    return ((values.astype(np.int32) * np.int32(whole) + (1 << FRACTION_BITS - 1)) >> FRACTION_BITS).astype(np.int16)


@natively(scaled, lambda values, _: values)
def _scaled(code: Code, values: Argument, factor: Argument) -> Any:
    builder = code.builder
    if isinstance(values.type.dtype, types.Float):
        return builder.fmul(values.value, code.as_vector(factor, code.result), flags=["contract"])
    if isinstance(factor.type, types.Float):
        exact = builder.fmul(factor.value, factor.value.type(1 << FRACTION_BITS))
        factor = factor._replace(value=code.call(f"llvm.rint.f{factor.type.bitwidth}", exact.type, exact))
    factors = code.as_vector(factor, code.result)
    if products := _on_x86(code, "avx2.pmul.hr.sw", "avx512.pmul.hr.sw.512", values.value, factors):
        return products
    wide = ir.VectorType(ir.IntType(32), code.result.lanes)
    products = builder.mul(builder.sext(values.value, wide), builder.sext(factors, wide))
    rounded = builder.add(products, wide([1 << FRACTION_BITS - 1] * wide.count))
    return builder.trunc(builder.ashr(rounded, wide([FRACTION_BITS] * wide.count)), values.value.type)


def saturated_sum(first: Lanes, second: Any) -> Lanes:
    """Add, and stop at the ends of an integer type."""
    return _within_type(first + np.asarray(second, float), first.dtype)


def saturated_difference(first: Lanes, second: Any) -> Lanes:
    return _within_type(first - np.asarray(second, float), first.dtype)


def _within_type(values: np.ndarray, dtype: Any) -> np.ndarray:
    limits = np.finfo(dtype) if np.dtype(dtype).kind == "f" else np.iinfo(dtype)
    return values.clip(limits.min, limits.max).astype(dtype)


for _function, _name in ((saturated_sum, "add"), (saturated_difference, "sub")):

    @natively(_function, lambda first, _: first)
    def _saturated(code: Code, first: Argument, second: Argument, name: str = _name) -> Any:
        operands, dtype = (first.value, code.as_vector(second, code.result)), code.result.dtype
        if isinstance(dtype, types.Float):
            return getattr(code.builder, f"f{name}")(*operands, flags=["contract"])
        intrinsic = f"llvm.{'s' if dtype.signed else 'u'}{name}.sat.v{code.result.lanes}i{dtype.bitwidth}"
        return code.call(intrinsic, first.value.type, *operands)


def _interleaved_order(lanes: int, itemsize: int) -> np.ndarray:
    """Return the lane that each pair comes from: the first halves of all groups, and then their second halves."""
    return np.arange(lanes).reshape(-1, 2, _GROUP // itemsize // 2).swapaxes(0, 1).ravel()


def interleaved(first: Lanes, second: Lanes) -> Lanes:
    """Put each lane of `first` beside that of `second`. See Note [Interleaved order]."""
    return np.stack([first, second], 1)[_interleaved_order(len(first), first.itemsize)].ravel()


@natively(interleaved, lambda first, second: Vector(first.dtype, 2 * first.lanes) if first == second else None)
def _interleaved(code: Code, first: Argument, second: Argument) -> Any:
    order = _interleaved_order(first.type.lanes, first.type.dtype.bitwidth // 8)
    return code.shuffle(first.value, second.value, np.stack([order, order + len(order)], 1).ravel().tolist())


def packed(values: Lanes, dtype: type) -> Lanes:
    """Narrow signed lanes to half their width, stopping at the ends of `dtype`. See Note [Interleaved order]."""
    return _within_type(values, dtype)[np.argsort(_interleaved_order(len(values), values.itemsize // 2))]


@natively(packed, lambda values, dtype: Vector(dtype.instance_type, values.lanes))
def _packed(code: Code, values: Argument, _: Argument) -> Any:
    lanes, dtype, wide = values.type.lanes, code.result.dtype, values.value
    name = {"int16": "packssdw", "int8": "packsswb", "uint8": "packuswb"}[dtype.name]
    halves = [code.shuffle(wide, wide, range(start, start + lanes // 2)) for start in (0, lanes // 2)]
    if narrow := _on_x86(code, f"avx2.{name}", f"avx512.{name}.512", *halves):
        return narrow
    for relation, bound in (("<", dtype.maxval), (">", dtype.minval)):
        bounds = wide.type([bound] * lanes)
        wide = code.builder.select(code.builder.icmp_signed(relation, wide, bounds), wide, bounds)
    narrow = code.builder.trunc(wide, code.machine_type(code.result))
    return code.shuffle(narrow, narrow, np.argsort(_interleaved_order(lanes, dtype.bitwidth // 8)).tolist())


def dot_pairs(values: Lanes, weights: Lanes) -> Lanes:
    """Return the sums of adjacent products, in lanes of twice the width. int8 `values` must not be negative."""
    wide = np.int16 if values.itemsize == 1 else np.int32
    return (values.astype(wide) * weights).reshape(-1, 2).sum(1, dtype=wide)


@natively(
    dot_pairs, lambda values, _: Vector(types.Integer.from_bitwidth(2 * values.dtype.bitwidth), values.lanes // 2)
)
def _dot_pairs(code: Code, values: Argument, weights: Argument) -> Any:
    builder, lanes, bits = code.builder, values.type.lanes, code.result.dtype.bitwidth
    names = ("avx2.pmadd.ub.sw", "avx512.pmaddubs.w.512") if bits == 16 else ("avx2.pmadd.wd", "avx512.pmaddw.d.512")
    if sums := _on_x86(code, *names, values.value, weights.value):
        return sums
    wide = ir.VectorType(ir.IntType(bits), lanes)
    products = builder.mul(builder.sext(values.value, wide), builder.sext(weights.value, wide))
    return builder.add(*(code.shuffle(products, products, range(first, lanes, 2)) for first in (0, 1)))


def _on_x86(code: Code, avx2: str, avx512: str, *operands: Any) -> Any:
    """Run the named instruction on each register's worth of the operands. None if the processor has neither."""
    result = code.machine_type(code.result)
    bits = result.count * result.element.width
    if bits % 256 or not code.has("avx2"):
        return None
    name, count = (avx512, bits // 512) if bits % 512 == 0 and code.has("avx512bw") else (avx2, bits // 256)
    size, kind = operands[0].type.count // count, ir.VectorType(result.element, result.count // count)
    parts = [
        code.call(f"llvm.x86.{name}", kind, *(code.shuffle(it, it, range(start, start + size)) for it in operands))
        for start in range(0, count * size, size)
    ]
    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [code.shuffle(low, high, range(2 * low.type.count)) for low, high in pairs]
    return parts[0]
