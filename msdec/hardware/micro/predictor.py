"""From the line buffers to a sample's residual."""

from collections.abc import Sequence
from functools import reduce
from itertools import product
from operator import add, or_

from amaranth import Cat, Const, Module, Mux, Signal, Value

from msdec.entropy.micro.model import SUBIMAGES, TAPS, MicroModel
from msdec.hardware.logic import register, truth_table
from msdec.hardware.micro.token import Stages, delayed, look_up
from msdec.hardware.window import Reach, Window

_REACH = Reach(lookahead=0, rows=[(0, -1)] * 4 + [(0, 0)], overlap=1)
_ACROSS = 3  # how far a tap lies to either side
_CENTRE = 2 + _ACROSS  # the stage at which a pixel is in the middle of the neighbourhood
RESIDUAL_STAGE = _CENTRE + 4
_MIDDLE_LEVEL = 4

_Place = tuple[int, int]  # −1 for the line above, 0 or 1; and the offset across


def residual(m: Module, stages: Stages, model: MicroModel, rows: Sequence[Value]) -> Value:
    """Return the residual of the token at RESIDUAL_STAGE. The weights' products come from ROMs."""
    slots = _slots(model)
    levels = _neighbourhood(m, stages, rows, {(0, 0), *(place for slot in slots for place, _ in slot.values())})
    products = [_product(m, stages, f"weights_{index}", slot, levels) for index, slot in enumerate(slots)]
    own = register(m, levels[0, 0], "own_level")
    bias = truth_table(m, lambda it: -model.biases[it % SUBIMAGES] % 256, 8, stages[_CENTRE + 1].subimage)
    terms = [*products, (register(m, bias, "bias") + (own << 4))[:8]]
    halves = [register(m, reduce(add, terms[start : start + 3])[:8], "partial_sum") for start in (0, 3)]
    return register(m, (halves[0] + halves[1])[:8], "residual")


def coded_rows(m: Module, stages: Stages, level: Value, is_real: Value, width: int, margin: Value) -> list[Value]:
    """Return the levels of the token at stage 2: above it, its own, and below it. Past the bottom, lines repeat."""
    newest = Signal(len(level))
    window = Window(m, newest, Const(1), width, _REACH, margin)
    m.d.comb += newest.eq(Mux(register(m, is_real, "is_real"), register(m, level, "level"), window.at(-3, 0)))
    token = stages[1]
    above = Mux(token.row == 0, Mux(token.top, _MIDDLE_LEVEL, window.at(-3, 0)), window.at(-4, 0))
    own = Mux(token.row == 0, newest, window.at(-3, 0))
    below = Mux(token.row == 1, window.at(-1, 0), window.at(-2, 0))
    return [register(m, above, "above"), register(m, own, "own"), register(m, below, "below")]


def _neighbourhood(m: Module, stages: Stages, rows: Sequence[Value], places: set[_Place]) -> dict[_Place, Value]:
    """Return the levels around the token at stage _CENTRE + 1, with stand-ins beyond the ends of its line."""
    lines = [delayed(m, row, 2 * _ACROSS, f"row_{index}") for index, row in enumerate(rows)]
    left, arriving = Signal(len(rows[0]), reset_less=True), stages[_CENTRE - 1]
    with m.If(arriving.first & (arriving.row == 0)):
        m.d.sync += left.eq(lines[0][_ACROSS - 1])
    levels = {}
    for down, across in sorted(places):
        line = lines[down + 1]
        stand_in = line[_ACROSS - (across - 3)] if across > 0 else left
        levels[down, across] = register(
            m, Mux(stages.is_outside(_CENTRE, across), stand_in, line[_ACROSS - across]), "tap"
        )
    return levels


def _slots(model: MicroModel) -> list[dict[int, tuple[_Place, int]]]:
    """Share the taps out over TAPS slots, so that each chooses among few places. Each maps a subimage to its tap."""
    slots: list[dict[int, tuple[_Place, int]]] = [{} for _ in range(TAPS)]
    for subimage, taps in enumerate(model.taps.tolist()):
        waiting = {((down > 0) - (down < 0), across): weight for down, across, weight in taps if weight}
        for only_known, slot in product((True, False), slots):
            known = [place for place, _ in slot.values()]
            place = next((it for it in waiting if it in known or not only_known), None)
            if place and subimage not in slot:
                slot[subimage] = place, waiting.pop(place)
    return slots


def _product(
    m: Module, stages: Stages, name: str, slot: dict[int, tuple[_Place, int]], levels: dict[_Place, Value]
) -> Value:
    """Return minus the slot's weight times its level, mod 256, for the token at stage _CENTRE + 2."""

    def if_chosen(place: _Place) -> Value:
        chosen = truth_table(m, lambda it: it in slot and slot[it][0] == place, 1, stages[_CENTRE].subimage)
        return Mux(register(m, chosen, "chosen"), levels[place], 0)

    level = reduce(or_, map(if_chosen, sorted({place for place, _ in slot.values()})), Const(0, 4))
    entries = [-slot[subimage][1] * it % 256 if subimage in slot else 0 for subimage in range(16) for it in range(16)]
    return look_up(m, name, entries, Cat(level, stages[_CENTRE + 1].subimage))
