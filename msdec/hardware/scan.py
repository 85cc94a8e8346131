"""What every core starts with: the input's handshake, the shift pattern and the quantiser."""

from typing import Any

from amaranth import Module, Mux, Signal, Value

from msdec.format.settings import Quantiser
from msdec.hardware.logic import truth_table


class Scan:
    """Follows the frames at the input. After each, and after a reset, it is `closing` until the core says otherwise.

    Attributes:
        takes: A pixel of a frame passes in this clock. Pixels before a start of frame are dropped.
        is_closed: The core raises this in the last clock of closing.
        is_busy: The core raises this while it can take no pixel for another reason.
    """

    def __init__(self, m: Module, ports: Any) -> None:
        self.ready, self.closing, self.is_closed, self.is_busy = Signal(), Signal(init=1), Signal(), Signal()
        is_open = Signal()
        restarts = is_open & ports.in_valid & ports.in_sof
        self.takes = ports.in_valid & self.ready & (is_open | ports.in_sof)
        m.d.comb += self.ready.eq(~self.closing & ~restarts & ~self.is_busy)
        with m.If(self.takes):
            m.d.sync += [is_open.eq(~ports.in_eof), self.closing.eq(ports.in_eof)]
        with m.If(restarts):
            m.d.sync += [is_open.eq(0), self.closing.eq(1)]
        with m.If(self.is_closed):
            m.d.sync += self.closing.eq(0)


class Pattern:
    """Tracks the place of the arriving pixel in the shift pattern, and quantises it."""

    def __init__(self, m: Module, quantiser: Quantiser, advances: Value, ends_line: Value, rewinds: Value) -> None:
        self._m, self._quantiser = m, quantiser
        self.row, self.column = Signal(2), Signal(2)
        with m.If(advances):
            m.d.sync += self.column.eq(Mux(ends_line | (self.column == 2), 0, self.column + 1))
            with m.If(ends_line):
                m.d.sync += self.row.eq(Mux(self.row == 2, 0, self.row + 1))
        with m.If(rewinds):
            m.d.sync += [self.row.eq(0), self.column.eq(0)]
        self.subimage = truth_table(m, quantiser.subimage_at, 4, self.row, self.column)

    def level_of(self, pixel: Value) -> Value:
        def shift(row: int, column: int) -> int:
            return self._quantiser.shift(self._quantiser.subimage_at(row, column))

        return (pixel + truth_table(self._m, shift, 5, self.row, self.column))[5 : 5 + self._quantiser.top.bit_length()]
