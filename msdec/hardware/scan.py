"""The core's front: the input handshake, the quantiser, and where in the frame the coded pixel is."""

from typing import Any

from amaranth import Cat, Module, Mux, Signal

from msdec.format.settings import Quantiser
from msdec.hardware.logic import truth_table
from msdec.hardware.window import Window

# After a frame: one clock to code its last pixel, one for that pixel's state to settle, and one for each subimage.
CLOSING_CLOCKS = 11


class Scan:
    """Each clock offers one token to the pipeline: a `sample`, a `flush` of a subimage, or nothing.

    Attributes:
        subimage: The token's.
        silent: The flush only clears state, as after a reset.
        top: The sample is in its subimage's first row; `first`, `second` and `last` say the same of its column.
        leftmost: It is in the picture's first column; `rightmost`, in its last.
    """

    def __init__(self, m: Module, ports: Any, width: int, quantiser: Quantiser) -> None:
        self.sample, self.flush, self.silent, self.subimage = Signal(), Signal(), Signal(init=1), Signal(4)
        self.ready = Signal()
        is_open, closing, clock = Signal(), Signal(init=1), Signal(range(CLOSING_CLOCKS), init=1)
        restarts = is_open & ports.in_valid & ports.in_sof
        takes = ports.in_valid & self.ready & (is_open | ports.in_sof)  # pixels before a start of frame are dropped
        shift = Signal()
        m.d.comb += [self.ready.eq(~closing & ~restarts), shift.eq(takes | (closing & (clock == 0)))]
        with m.If(takes):
            m.d.sync += [is_open.eq(~ports.in_eof), closing.eq(ports.in_eof)]
        with m.If(self.sample):
            m.d.sync += self.silent.eq(0)
        with m.If(restarts):
            m.d.sync += [is_open.eq(0), closing.eq(1)]
        with m.If(closing):
            m.d.sync += [
                clock.eq(Mux(clock == CLOSING_CLOCKS - 1, 0, clock + 1)),
                closing.eq(clock != CLOSING_CLOCKS - 1),
            ]

        # The phase of the pixel at the input. Every frame ends with a line, and closing rewinds both.
        row, column = Signal(2), Signal(2)
        with m.If(takes):
            m.d.sync += column.eq(Mux(ports.in_eol | (column == 2), 0, column + 1))
            with m.If(ports.in_eol):
                m.d.sync += row.eq(Mux(row == 2, 0, row + 1))
        with m.If(closing):
            m.d.sync += [row.eq(0), column.eq(0)]
        arriving = truth_table(m, quantiser.subimage_at, 4, row, column)
        added = truth_table(m, lambda row, column: quantiser.shift(quantiser.subimage_at(row, column)), 5, row, column)
        self.window = Window(m, (ports.in_pixel + added)[5 : 5 + quantiser.top.bit_length()], shift, width)

        # The newest pixel waits in the window for its right neighbour, and these wait with it.
        waiting, waiting_subimage, waiting_eol, self.rightmost = Signal(), Signal(4), Signal(), Signal()
        m.d.sync += [self.sample.eq(shift & waiting), self.flush.eq(closing & (clock >= 2))]
        with m.If(shift):
            m.d.sync += [waiting.eq(takes), waiting_subimage.eq(arriving), waiting_eol.eq(ports.in_eol)]
            m.d.sync += [self.subimage.eq(waiting_subimage), self.rightmost.eq(waiting_eol)]
        with m.Elif(closing):
            m.d.sync += self.subimage.eq(clock - 2)
        self._locate(m, ports, width)

    def _locate(self, m: Module, ports: Any, width: int) -> None:
        x, lines = Signal(range(max(width, 8))), Signal(3)
        self.last = Signal(init=width <= 3)
        with m.If(self.sample):
            m.d.sync += x.eq(Mux(self.rightmost, 0, x + 1))
            with m.If(self.rightmost):
                m.d.sync += [lines.eq(Cat(1, lines)), self.last.eq(width <= 3)]
            with m.Elif(x == max(width - 4, 0)):
                m.d.sync += self.last.eq(1)
            with m.If(self.rightmost != (x == width - 1)):
                m.d.sync += ports.error.eq(1)
        with m.If(self.flush):
            m.d.sync += [x.eq(0), lines.eq(0), self.last.eq(width <= 3), ports.error.eq(ports.error | (x != 0))]
        near = x[3:] == 0
        self.top, self.leftmost = ~lines[2], x == 0
        self.first = near & truth_table(m, lambda x: x < 3, 1, x[:3])
        self.second = near & truth_table(m, lambda x: 3 <= x < 6, 1, x[:3])
