"""The encoder cores, for M = 3 and N = 3, at one pixel a clock. See `docs/hardware.md`."""

from typing import Any

from amaranth import EnableInserter, Module, Signal, Value
from amaranth.back import verilog as backend
from amaranth.lib.wiring import Component, In, Out

from msdec.errors import SettingsError
from msdec.format.settings import Coder, Overflow, Quantiser
from msdec.hardware.golomb.pipeline import golomb_pipeline
from msdec.hardware.micro.pipeline import micro_pipeline
from msdec.hardware.window import NARROWEST_RAM

_PORTS = {
    **dict.fromkeys(("in_valid", "in_sof", "in_eol", "in_eof", "out_ready"), In(1)),
    **dict.fromkeys(("in_ready", "out_valid", "out_last", "error"), Out(1)),
    "in_pixel": In(8),
    "out_data": Out(16),
    "out_bytes": Out(2),
    "out_subimage": Out(4),
}
_MICRO_PORTS = {"in_frame": In(4), "out_carry": Out(1)}


class EncoderCore(Component):
    """One pipeline, which stands still as a whole while an output word waits."""

    def __init__(self, width: int, overflow: Overflow = Overflow.CARRY, coder: Coder = Coder.GOLOMB) -> None:
        self._width, self._quantiser, self._coder = width, Quantiser(3, 3, overflow), coder
        super().__init__(_PORTS | _MICRO_PORTS if coder is Coder.MICRO else _PORTS)

    def elaborate(self, platform: Any) -> Module:
        m, pipeline, moves = Module(), Module(), Signal()
        build = micro_pipeline if self._coder is Coder.MICRO else golomb_pipeline
        ready: Value = build(pipeline, self, self._width, self._quantiser)
        m.submodules.pipeline = EnableInserter(moves)(pipeline)
        m.d.comb += [moves.eq(~self.out_valid | self.out_ready), self.in_ready.eq(moves & ready)]
        return m


def verilog(width: int, overflow: Overflow, coder: Coder = Coder.GOLOMB) -> str:
    """Return the module `msdec_encoder`, in Verilog-2005."""
    if coder is Coder.MICRO and (overflow is not Overflow.CARRY or width < NARROWEST_RAM):
        raise SettingsError(f"the micro core needs carry, and a width of {NARROWEST_RAM} or more; use the golomb coder")
    return backend.convert(EncoderCore(width, overflow, coder), name="msdec_encoder", emit_src=False)
