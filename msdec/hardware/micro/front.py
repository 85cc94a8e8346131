"""The `micro` core's front: it turns the input into one unbroken scan, with the margin before it and more lines after.

A line's subimages are coded in the order 3i + 3, 3i + 1, 3i + 2, so two lines in three are coded three lines late. To
finish those, the scan runs on for three lines after the picture, and then flushes the payloads.
"""

from itertools import pairwise
from typing import Any

from amaranth import Array, Cat, Module, Mux, Signal

from msdec.format.margin import FILLER, margin_for
from msdec.format.settings import Layout, Quantiser
from msdec.hardware.logic import truth_table
from msdec.hardware.micro.token import TOKEN
from msdec.hardware.scan import Pattern, Scan
from msdec.hardware.window import MOST_MARGIN

_FIRST_FLUSH = 4  # steps after the last line, by when the last samples' states have been stored


class Front:
    """Offers a token and a level whenever it `steps`. The rest of the pipeline moves only then.

    Args:
        stages: How many steps a token takes to reach the output.

    Attributes:
        is_real: The level is of the picture or its margin, and not of a line after them.
        margin: Pixels of filler before each line.
        silent: No frame has come since the reset, so the flushes only clear the payloads' states.
    """

    def __init__(self, m: Module, ports: Any, width: int, quantiser: Quantiser, stages: int) -> None:
        self._m, self._scan = m, Scan(m, ports)
        self.ready, self.steps, self.silent = self._scan.ready, Signal(), Signal(init=1)
        self.margin, self._top_margin = Signal(2), Signal(2)
        self._is_flushing = Signal(init=1)
        m.d.comb += self.steps.eq(self._scan.takes | self._scan.closing | self._scan.is_busy)
        with m.If(self._scan.takes):
            m.d.sync += self.silent.eq(0)

        self.token = Signal(TOKEN)
        self._follow_line(ports, width)
        pattern = Pattern(m, quantiser, self.steps, self.token.last, self._is_flushing)
        self.level = pattern.level_of(self._pixel(ports))
        m.d.comb += [self.token.row.eq(pattern.row), self.token.column.eq(pattern.column)]
        m.d.comb += self.token.subimage.eq(pattern.subimage)
        self._follow_rows()
        self._flush(ports, stages)

    def _follow_line(self, ports: Any, width: int) -> None:
        """A line takes `width` pixels, and then as many steps more as it has margin."""
        m, x = self._m, Signal(range(width + MOST_MARGIN))
        self._early = Signal(MOST_MARGIN, init=1)  # bit n is set at x = n
        late = Signal(MOST_MARGIN + 1)  # and here at x = width − 1 + n
        is_trailing = Signal()
        m.d.comb += [self.token.first.eq(self._early[0]), self.token.last.eq(late.bit_select(self.margin, 1))]
        m.d.comb += self._scan.is_busy.eq(is_trailing | self._top_margin.any())
        with m.If(self.steps):
            m.d.sync += [x.eq(x + 1), self._early.eq(self._early << 1), late.eq(Cat(x == width - 2, late))]
            m.d.sync += is_trailing.eq(is_trailing | late[0])
            with m.If(self.token.last | self._is_flushing):
                m.d.sync += [x.eq(0), self._early.eq(1), late.eq(0), is_trailing.eq(0)]
        ends_badly = (ports.in_eol != late[0]) | (ports.in_eof & ~late[0])
        is_cut = self._scan.closing & ~self._is_flushing & ~self.token.first & ~is_trailing
        self._was_real = Signal()
        with m.If((self._scan.takes & ends_badly) | (is_cut & self._was_real)):
            m.d.sync += ports.error.eq(1)

    def _pixel(self, ports: Any) -> Any:
        """The pixels wait while the margin goes first, so the input is held up only after a line's end."""
        waiting = [ports.in_pixel, *(Signal(8, name=f"waiting_{it}", reset_less=True) for it in range(MOST_MARGIN))]
        with self._m.If(self.steps):
            self._m.d.sync += [later.eq(earlier) for earlier, later in pairwise(waiting)]
        is_filler = self._top_margin.any() | (self._early[0] & self.margin.any()) | (self._early[1] & self.margin[1])
        return Mux(is_filler, FILLER, Array(waiting)[self.margin])

    def _follow_rows(self) -> None:
        m, token, were_real = self._m, self.token, Signal(3)  # of the three lines above
        self.is_real = Mux(token.first, ~self._scan.closing, self._was_real)
        m.d.comb += [token.top.eq(~were_real[2]), token.sample.eq(Mux(token.row == 0, self.is_real, were_real[2]))]
        with m.If(self.steps):
            m.d.sync += self._was_real.eq(self.is_real)
            with m.If(token.last):
                m.d.sync += were_real.eq(Cat(self.is_real, were_real))
                m.d.sync += self._top_margin.eq(self._top_margin >> 1)
                m.d.sync += self._is_flushing.eq(~self.is_real & (were_real[:2] == 0))

    def _flush(self, ports: Any, stages: int) -> None:
        m, end = self._m, _FIRST_FLUSH + 9 + stages
        step = Signal(range(end + 1))

        def margin(frame: int) -> int:
            top, left = margin_for(frame, 3, Layout.GREY)
            return top | left << 2

        with m.If(self._is_flushing):
            m.d.sync += step.eq(step + 1)
            m.d.comb += self.token.flush.eq(truth_table(m, lambda it: 0 <= it - _FIRST_FLUSH < 9, 1, step))
            m.d.comb += self.token.subimage.eq(step - _FIRST_FLUSH)
        with m.If(step == end):
            m.d.comb += self._scan.is_closed.eq(1)
            m.d.sync += [step.eq(0), self._is_flushing.eq(0)]
            m.d.sync += Cat(self._top_margin, self.margin).eq(truth_table(m, margin, 4, ports.in_frame))
