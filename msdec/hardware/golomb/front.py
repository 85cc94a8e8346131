"""The `golomb` core's front: the window of levels, and where in the frame the coded pixel is."""

from typing import Any

from amaranth import Cat, Module, Mux, Signal

from msdec.format.settings import Quantiser
from msdec.hardware.logic import truth_table
from msdec.hardware.scan import Pattern, Scan
from msdec.hardware.window import Reach, Window

# After a frame: one clock to code its last pixel, one for that pixel's state to settle, and one for each subimage.
CLOSING_CLOCKS = 11
_REACH = Reach(lookahead=2, rows=[(2, -6), (1, -1), (2, 0), (3, -3)], overlap=3)


class Front:
    """Each clock offers one token to the pipeline: a `sample`, a `flush` of a subimage, or nothing.

    Attributes:
        subimage: The token's.
        silent: The flush only clears state, as after a reset.
        top: The sample is in its subimage's first row; `first`, `second` and `last` say the same of its column.
        leftmost: It is in the picture's first column; `rightmost`, in its last.
    """

    def __init__(self, m: Module, ports: Any, width: int, quantiser: Quantiser) -> None:
        self.sample, self.flush, self.silent, self.subimage = Signal(), Signal(), Signal(init=1), Signal(4)
        scan, shift, clock = Scan(m, ports), Signal(), Signal(range(CLOSING_CLOCKS), init=1)
        self.ready, takes, closing = scan.ready, scan.takes, scan.closing
        m.d.comb += [shift.eq(takes | (closing & (clock == 0))), scan.is_closed.eq(clock == CLOSING_CLOCKS - 1)]
        with m.If(self.sample):
            m.d.sync += self.silent.eq(0)
        with m.If(closing):
            m.d.sync += clock.eq(Mux(scan.is_closed, 0, clock + 1))
        pattern = Pattern(m, quantiser, takes, ports.in_eol, closing)
        self.window = Window(m, pattern.level_of(ports.in_pixel), shift, width, _REACH)

        # The newest pixel waits in the window for its right neighbour, and these wait with it.
        waiting, waiting_subimage, waiting_eol, self.rightmost = Signal(), Signal(4), Signal(), Signal()
        m.d.sync += [self.sample.eq(shift & waiting), self.flush.eq(closing & (clock >= 2))]
        with m.If(shift):
            m.d.sync += [waiting.eq(takes), waiting_subimage.eq(pattern.subimage), waiting_eol.eq(ports.in_eol)]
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
