"""The line buffers: the neighbours of one pixel, in a raster scan."""

from amaranth import Cat, Module, Mux, Signal, Value
from amaranth.lib.memory import Memory

# An address is never read and written in one clock, so no logic is needed to order the two.
BLOCK_RAM = {"ram_style": "block", "no_rw_check": 1}
LOOKAHEAD = 1  # the nearest tap to the right, in the pixel's own line
_NARROWEST_RAM = 8  # narrower lines fit in the registers around the RAM


class Window:
    """A shift register through three lines, of which the stretches that nothing looks at are one RAM.

    It knows nothing of line ends: what lies beyond an edge of the picture is some other pixel, to be masked.
    """

    def __init__(self, m: Module, level: Value, shift: Value, width: int) -> None:
        self._width = width
        self._by_age: dict[int, Value] = {-1: level}
        if width < _NARROWEST_RAM:
            self._chain(m, shift, -1, 3 * width + 4)
            return
        bits, span = len(level), width - 3
        m.submodules.line_ram = lines = Memory(shape=3 * bits, depth=span, init=[], attrs=BLOCK_RAM)
        reader, writer, address = lines.read_port(), lines.write_port(), Signal(range(span))
        entries = (3, width + 2, 2 * width + 1)
        for lane, age in enumerate(entries):
            self._by_age[age + span] = reader.data.word_select(lane, bits)
        for first, last in (
            (-1, 7),
            (width, width + 2),
            (2 * width - 1, 2 * width + 1),
            (3 * width - 2, 3 * width + 4),
        ):
            self._chain(m, shift, first, last)
        m.d.comb += [reader.addr.eq(Mux(address == span - 1, 0, address + 1)), reader.en.eq(shift)]
        m.d.comb += [
            writer.addr.eq(address),
            writer.en.eq(shift),
            writer.data.eq(Cat(self._by_age[age] for age in entries)),
        ]
        with m.If(shift):
            m.d.sync += address.eq(reader.addr)

    def _chain(self, m: Module, shift: Value, first: int, last: int) -> None:
        for age in range(first + 1, last + 1):
            self._by_age[age] = Signal(len(self._by_age[first]), name=f"age_{age}", reset_less=True)
            with m.If(shift):
                m.d.sync += self._by_age[age].eq(self._by_age[age - 1])

    def at(self, dy: int, dx: int) -> Value:
        """The level at an offset from the pixel being coded."""
        return self._by_age[LOOKAHEAD - dy * self._width - dx]
