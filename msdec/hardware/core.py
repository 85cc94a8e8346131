"""The encoder core: the `golomb` coder for M = 3 and N = 3, at one pixel a clock. See `docs/hardware.md`."""

from typing import Any

from amaranth import EnableInserter, Module, Signal
from amaranth.back import verilog as backend
from amaranth.lib.wiring import Component, In, Out

from msdec.format.settings import Overflow, Quantiser
from msdec.hardware.coder import Token, code_word, pack
from msdec.hardware.predictor import STAGES, predict
from msdec.hardware.scan import Scan

_PORTS = {
    **dict.fromkeys(("in_valid", "in_sof", "in_eol", "in_eof", "out_ready"), In(1)),
    **dict.fromkeys(("in_ready", "out_valid", "out_last", "error"), Out(1)),
    "in_pixel": In(8),
    "out_data": Out(16),
    "out_bytes": Out(2),
    "out_subimage": Out(4),
}


class EncoderCore(Component):
    """One pipeline, which stands still as a whole while an output word waits."""

    def __init__(self, width: int, overflow: Overflow = Overflow.CARRY) -> None:
        self._width, self._quantiser = width, Quantiser(3, 3, overflow)
        super().__init__(_PORTS)

    def elaborate(self, platform: Any) -> Module:
        pipeline = Module()
        scan = Scan(pipeline, self, self._width, self._quantiser)
        nearly_ranked = Token(scan.sample, scan.flush, scan.silent, scan.last, scan.subimage).later(
            pipeline, STAGES - 1
        )
        ranked = nearly_ranked.later(pipeline)
        length, count = code_word(pipeline, nearly_ranked, ranked, predict(pipeline, scan, self._quantiser))
        pack(pipeline, ranked, ranked.later(pipeline), length, count, self)

        m, moves = Module(), Signal()
        m.submodules.pipeline = EnableInserter(moves)(pipeline)
        m.d.comb += [moves.eq(~self.out_valid | self.out_ready), self.in_ready.eq(moves & scan.ready)]
        return m


def verilog(width: int, overflow: Overflow) -> str:
    """The module `msdec_encoder`, in Verilog-2005."""
    return backend.convert(EncoderCore(width, overflow), name="msdec_encoder", emit_src=False)
