"""Small combinational functions, written as Python and left to the synthesiser to minimise."""

from collections.abc import Callable
from itertools import product
from typing import Any

from amaranth import Cat, Const, Module, Mux, Signal, Value


def truth_table(m: Module, function: Callable[..., int], width: int, *inputs: Value) -> Signal:
    """The low `width` bits of `function` of the unsigned `inputs`, as a tree of multiplexers on their bits.

    Narrow adders would map to carry chains, which on LUT4 fabric are larger and slower than the merged logic.
    """
    ranges = [range(1 << len(value)) for value in reversed(inputs)]
    rows = [int(function(*reversed(values))) for values in product(*ranges)]
    bits, known = Cat(*inputs), dict[tuple[int, ...], Any]()

    def node(column: tuple[int, ...]) -> Value:
        if len(set(column)) == 1:
            return Const(column[0], 1)
        low, high = column[: len(column) // 2], column[len(column) // 2 :]
        if low == high:
            return node(low)
        if column not in known:
            known[column] = signal = Signal(name="lut")
            m.d.comb += signal.eq(Mux(bits[len(low).bit_length() - 1], node(high), node(low)))
        return known[column]

    result = Signal(width, name=function.__name__.strip("_<>"))
    m.d.comb += result.eq(Cat(node(tuple(row >> bit & 1 for row in rows)) for bit in range(width)))
    return result


def register(m: Module, value: Value, name: str, *, has_reset: bool = False) -> Signal:
    """`value`, one pipeline stage later. Only validity flags need a reset."""
    signal = Signal(Value.cast(value).shape(), name=name, reset_less=not has_reset)
    m.d.sync += signal.eq(value)
    return signal
