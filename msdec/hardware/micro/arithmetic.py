"""The `micro` core's back: the arithmetic code of nine payloads at once.

A payload's samples come three steps apart within a line, so its span and its low end each have a loop of three stages.
Between lines they wait in a RAM. Spans are kept less LEAST_RANGE and mod 2¹⁶, which widens them at no cost.
"""

from typing import Any, NamedTuple

from amaranth import Cat, Const, Module, Mux, Signal, Value

from msdec.entropy.micro.arithmetic import KEPT_BITS
from msdec.entropy.micro.model import FRACTION_BITS, LEAST_RANGE, ONE_BIT, WHOLE_RANGE
from msdec.hardware.logic import register
from msdec.hardware.micro.context import COSTS_STAGE
from msdec.hardware.micro.token import Stages, delayed, ram_ports

_SPAN_STAGE = COSTS_STAGE + 1  # the ROMs are slow, so the costs get a register of their own
_LOW_STAGE = _SPAN_STAGE + 2
WORD_STAGE = _LOW_STAGE + 2


class Word(NamedTuple):
    """17 bits of the token at WORD_STAGE, which go out if they are due."""

    bits: Value
    is_due: Value


def code(m: Module, stages: Stages, cost_below: Value, cost: Value, is_miss: Value) -> Word:
    span_after = Signal(16, reset_less=True)
    span = _state(m, stages, "spans", _SPAN_STAGE, span_after)
    lower = register(m, span - register(m, cost_below, "cost_below"), "lower")
    upper = register(m, span - register(m, cost, "cost"), "upper")
    is_miss = delayed(m, is_miss, 2, "is_miss")[-1]

    # Both widths are counted in units of the lower one's last bit.
    lower_digits, upper_digits = Mux(is_miss, Cat(lower[:FRACTION_BITS], 1), 0), Cat(upper[:FRACTION_BITS], 1)
    exponent, step = lower >> FRACTION_BITS, (upper[FRACTION_BITS:][:2] - lower[FRACTION_BITS:][:2])[:2]
    width = register(m, ((upper_digits << step) - lower_digits)[:16], "width")
    least_exponent = register(m, exponent - FRACTION_BITS, "least_exponent")

    fraction, top_bit = _normalised(width)
    new_exponent = Signal(6)
    m.d.comb += new_exponent.eq(least_exponent + top_bit)
    is_flush = stages[_SPAN_STAGE + 2].flush
    m.d.sync += span_after.eq(Mux(is_flush, WHOLE_RANGE - LEAST_RANGE, Cat(fraction, new_exponent[:4])))
    is_due = delayed(m, new_exponent[5], 2, "is_due")[-1]

    shift = (exponent + LEAST_RANGE // ONE_BIT)[:5]
    return _add_to_low(m, stages, register(m, lower_digits, "digits"), register(m, shift, "shift"), is_due)


def _normalised(width: Value) -> tuple[Value, Value]:
    """Return the twelve bits below the highest one of 16, and that one's place."""
    places = []
    for distance in (8, 4, 2, 1):
        is_high = width[-distance:].any()
        places.append(is_high)
        width = Mux(is_high, width, (width << distance)[:16])
    return width[-1 - FRACTION_BITS : -1], Cat(reversed(places))


def _add_to_low(m: Module, stages: Stages, digits: Value, shift: Value, is_due: Value) -> Word:
    low_after = Signal(32, reset_less=True)
    low = register(m, _state(m, stages, "lows", _LOW_STAGE, low_after), "low")
    kept = Const((1 << KEPT_BITS) - 1)
    below = register(m, Mux(stages[_LOW_STAGE].flush, kept, (digits << shift)[:31]), "below")
    total = register(m, (low + below)[:32], "sum")
    token = stages[WORD_STAGE]
    m.d.sync += low_after.eq(Mux(token.flush, 0, Mux(is_due, Cat(Const(0, 16), total[:KEPT_BITS]), total)))
    return Word(total[KEPT_BITS:], is_due & token.sample)


def _state(m: Module, stages: Stages, name: str, stage: int, after: Any) -> Value:
    """Return the state of the payload of the token at `stage`. `after` is the new state, three stages on."""
    reader, writer = ram_ports(m, name, len(after), 16)
    reading, ahead, writing = stages[stage - 1], stages[stage + 2], stages[stage + 3]
    m.d.comb += [reader.addr.eq(reading.subimage), writer.addr.eq(writing.subimage), writer.data.eq(after)]
    m.d.comb += writer.en.eq(writing.sample | writing.flush)
    is_fresh = register(m, ahead.sample & (ahead.subimage == reading.subimage), f"{name}_are_fresh")
    return Mux(is_fresh, after, reader.data)
