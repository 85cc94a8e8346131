"""The line buffers: the neighbours of one pixel, in a raster scan."""

from collections.abc import Sequence
from typing import NamedTuple

from amaranth import Cat, Module, Mux, Signal, Value
from amaranth.lib.memory import Memory

# An address is never read and written in one clock, so no logic is needed to order the two.
BLOCK_RAM = {"ram_style": "block", "no_rw_check": 1}
NARROWEST_RAM = 8  # narrower lines fit in the registers around the RAM
MOST_MARGIN = 2


class Reach(NamedTuple):
    """What a core looks at.

    Attributes:
        lookahead: How many pixels to the right of the one being coded the arriving pixel lies.
        rows: For its own line and each one above, the offsets of the rightmost and the leftmost pixel.
        overlap: By how many pixels the RAM is shorter than a line. The registers must cover that.
    """

    lookahead: int
    rows: Sequence[tuple[int, int]]
    overlap: int


class Window:
    """A shift register through some lines, of which the stretches that nothing looks at are one RAM.

    It knows nothing of line ends: what lies beyond an edge of the picture is some other pixel, to be masked.

    Args:
        margin: Pixels by which the lines are longer than `width`, which must then be at least NARROWEST_RAM.
    """

    def __init__(
        self, m: Module, level: Value, shift: Value, width: int, reach: Reach, margin: Value | None = None
    ) -> None:
        self._width, self._lookahead = width, reach.lookahead
        self._by_age: dict[int, Value] = {0: level}
        chains = [(self._age(-up, right), self._age(-up, left)) for up, (right, left) in enumerate(reach.rows)]
        if width < NARROWEST_RAM:
            self._chain(m, shift, 0, max(last for _, last in chains))
            return
        bits, span = len(level), width - reach.overlap
        depth = span if margin is None else span + MOST_MARGIN
        m.submodules.line_ram = lines = Memory(shape=(len(chains) - 1) * bits, depth=depth, init=[], attrs=BLOCK_RAM)
        reader, writer, address = lines.read_port(), lines.write_port(), Signal(range(depth))
        for lane, (first, _) in enumerate(chains[1:]):
            self._by_age[first] = reader.data.word_select(lane, bits)
        for first, last in chains:
            self._chain(m, shift, first, last)
        wraps = address == span - 1 if margin is None else self._wraps(m, address, span, margin, shift)
        m.d.comb += [reader.addr.eq(Mux(wraps, 0, address + 1)), reader.en.eq(shift)]
        m.d.comb += [writer.addr.eq(address), writer.en.eq(shift)]
        m.d.comb += writer.data.eq(Cat(self._by_age[first - span] for first, _ in chains[1:]))
        with m.If(shift):
            m.d.sync += address.eq(reader.addr)

    @staticmethod
    def _wraps(m: Module, address: Value, span: int, margin: Value, shift: Value) -> Value:
        """Say whether the address is the last. It holds even if the margin has just shrunk."""
        past = Signal(MOST_MARGIN + 1)  # bit n is set once the address has reached span − 1 + n
        wraps = past.bit_select(margin, 1)
        with m.If(shift):
            m.d.sync += past.eq(Mux(wraps, 0, Cat(past[0] | (address == span - 2), past)))
        return wraps

    def _chain(self, m: Module, shift: Value, first: int, last: int) -> None:
        for age in range(first + 1, last + 1):
            self._by_age[age] = Signal(len(self._by_age[first]), name=f"age_{age}", reset_less=True)
            with m.If(shift):
                m.d.sync += self._by_age[age].eq(self._by_age[age - 1])

    def _age(self, dy: int, dx: int) -> int:
        return self._lookahead - dy * self._width - dx

    def at(self, dy: int, dx: int) -> Value:
        """Return the level at an offset from the pixel being coded."""
        return self._by_age[self._age(dy, dx)]
