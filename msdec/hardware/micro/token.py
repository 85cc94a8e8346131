"""What travels down the `micro` core's pipeline beside the data, and the delay lines that carry both."""

from typing import Any

from amaranth import Cat, Const, Module, Signal, Value
from amaranth.lib import data
from amaranth.lib.memory import Memory

from msdec.hardware.logic import register
from msdec.hardware.window import BLOCK_RAM

TOKEN = data.StructLayout(
    {
        "sample": 1,  # it is a pixel to be coded
        "flush": 1,  # it ends its subimage's payload
        "subimage": 4,
        "row": 2,  # in the pattern
        "column": 2,
        "first": 1,  # in its line
        "last": 1,
        "top": 1,  # no line lies three above it
    }
)


class Stages:
    """The token at each stage. The one at a later stage is an earlier pixel, and so lies further left."""

    def __init__(self, m: Module, token: Any) -> None:
        self._m, self._tokens = m, [token]

    def __getitem__(self, stage: int) -> Any:
        while len(self._tokens) <= stage:
            earlier, name = self._tokens[-1], f"token_{len(self._tokens)}"
            fields = (register(self._m, earlier[it], name, has_reset=it in ("sample", "flush")) for it, _ in TOKEN)
            self._tokens.append(TOKEN(Cat(fields)))
        return self._tokens[stage]

    def is_outside(self, stage: int, across: int) -> Value:
        """Say whether the pixel `across` to the right of the one at `stage` lies beyond an end of their line."""
        if across < 0:
            return Cat(self[stage + step].first for step in range(-across)).any()
        return Cat(self[stage - step].last for step in range(across)).any() if across else Const(0)


def delayed(m: Module, value: Value, stages: int, name: str) -> list[Value]:
    """Return `value` as it is now, and one to `stages` stages later."""
    values = [value]
    for stage in range(stages):
        values.append(register(m, values[-1], f"{name}_{stage + 1}"))
    return values


def look_up(m: Module, name: str, entries: Any, address: Value) -> Signal:
    """Return an entry of a ROM, one stage later."""
    values = [int(it) for it in entries]
    m.submodules[name] = rom = Memory(shape=max(values).bit_length(), depth=len(values), init=values, attrs=BLOCK_RAM)
    reader = rom.read_port()
    m.d.comb += reader.addr.eq(address)
    return reader.data


def ram_ports(m: Module, name: str, width: int, depth: int) -> tuple[Any, Any]:
    m.submodules[name] = ram = Memory(shape=width, depth=depth, init=[], attrs=BLOCK_RAM)
    return ram.read_port(), ram.write_port()
