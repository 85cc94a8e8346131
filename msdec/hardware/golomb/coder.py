"""The core's back: runs, code words, and packing them into 16-bit words.

Each subimage's state lives in a small RAM. The scan returns to a subimage at the earliest three pixels later, by when
its state has been written back, so there are no bypasses.
"""

from dataclasses import dataclass, fields
from typing import Any, Self

from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import data
from amaranth.lib.memory import Memory

from msdec.entropy.golomb.coder import RUN_BITS
from msdec.hardware.golomb.predictor import PredictorSignals
from msdec.hardware.logic import register, truth_table
from msdec.hardware.window import BLOCK_RAM

_RUN = data.StructLayout({"running": 1, "count": RUN_BITS[-1], "index": range(len(RUN_BITS))})
_PACKER = data.StructLayout({"used": 4, "bits": 15})


@dataclass(frozen=True)
class Token:
    """What travels down the pipeline beside the data; see `Front`."""

    sample: Value
    flush: Value
    silent: Value
    last: Value
    subimage: Value

    def later(self, m: Module, clocks: int = 1) -> Self:
        if clocks == 0:
            return self
        names = (field.name for field in fields(self))
        delayed = {
            name: register(m, getattr(self, name), name, has_reset=name in ("sample", "flush")) for name in names
        }
        return type(self)(**delayed).later(m, clocks - 1)


def _state(m: Module, name: str, layout: Any, reading: Token, writing: Token) -> tuple[Any, Any]:
    """The state of `writing`'s subimage, and its next value, which is stored for a sample and cleared by a flush."""
    m.submodules[name] = memory = Memory(shape=layout.size, depth=16, init=[], attrs=BLOCK_RAM)
    reader, writer, after = memory.read_port(), memory.write_port(), Signal(layout, name=f"{name}_after")
    m.d.comb += [reader.addr.eq(reading.subimage), writer.addr.eq(writing.subimage)]
    m.d.comb += [writer.en.eq(writing.sample | writing.flush), writer.data.eq(Mux(writing.flush, 0, after.as_value()))]
    return data.View(layout, reader.data), after


def code_word(m: Module, before: Token, token: Token, sample: PredictorSignals) -> tuple[Value, Value]:
    """One clock later, the sample's word: its length, and the run count that follows its first bit.

    The word's other bits are zeros, except the last, which is a one. `before` is the token one stage before `token`.
    """
    state, after = _state(m, "runs", _RUN, before, token)

    def run_bits(index: int) -> int:
        return RUN_BITS[min(index, len(RUN_BITS) - 1)]

    running = state.running | sample.uniform
    goes_on, interrupts = running & sample.repeats, running & ~sample.repeats
    is_full = state.count == truth_table(m, lambda index: (1 << run_bits(index)) - 1, len(state.count), state.index)
    emits_one = is_full | token.last

    def adapt(index: int, up: int, down: int) -> int:
        return max(0, min(index + up - down, len(RUN_BITS) - 1))

    m.d.comb += [after.running.eq(goes_on & ~token.last), after.count.eq(Mux(goes_on & ~emits_one, state.count + 1, 0))]
    m.d.comb += after.index.eq(truth_table(m, adapt, len(state.index), state.index, goes_on & is_full, interrupts))

    def framing(index: int, predicts_left: int, interrupts: int) -> int:
        return 2 + run_bits(index) - predicts_left if interrupts else 1

    length = sample.rank + truth_table(m, framing, 4, state.index, sample.predicts_left, interrupts)
    return register(m, Mux(goes_on, emits_one, length), "length"), register(m, Mux(interrupts, state.count, 0), "count")


def pack(m: Module, before: Token, token: Token, length: Value, count: Value, ports: Any) -> None:
    """Add a word to its subimage's unsent bits. No word is over 16 bits, so at most one goes out in a clock."""
    state, after = _state(m, "packers", _PACKER, before, token)
    end, merged = Signal(5), Signal(31)
    m.d.comb += end.eq(state.used + length)
    # With no word, the one falls on the previous word's last bit, which is a one already, or off the low end.
    final_one = Cat(end == place for place in range(1, 32))
    m.d.comb += merged.eq(state.bits | Mux(token.sample, Cat(Const(0, 1), count) << state.used | final_one, 0))
    m.d.comb += [after.used.eq(end[:4]), after.bits.eq(Mux(end[4], merged[16:], merged[:15]))]
    m.d.sync += [
        ports.out_valid.eq((token.sample & end[4]) | (token.flush & ~token.silent)),
        ports.out_data.eq(merged[:16]),
        ports.out_bytes.eq(Mux(token.flush, truth_table(m, lambda used: (used + 7) // 8, 2, state.used), 2)),
        ports.out_subimage.eq(token.subimage),
        ports.out_last.eq(token.flush),
    ]
