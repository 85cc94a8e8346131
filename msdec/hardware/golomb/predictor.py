"""The core's middle: four pipeline stages from a window of levels to the rank of a sample."""

from dataclasses import dataclass
from itertools import product

from amaranth import Cat, Const, Module, Mux, Value, signed
from amaranth.lib.memory import Memory

from msdec.encoder.payloads import CORE_TABLE
from msdec.entropy.golomb.model import INTER_TAPS, golomb_model, inter_taps
from msdec.format.settings import Overflow, Quantiser
from msdec.hardware.golomb.front import Front
from msdec.hardware.logic import register, truth_table

STAGES = 4
_MISS, _SAME, _STEP = range(3)  # how a tap's level stands to the first tap's


@dataclass(frozen=True)
class PredictorSignals:
    """What the coder needs of a sample, `STAGES` clocks after the front offered it."""

    rank: Value
    uniform: Value  # the texture is zero, so a run opens
    repeats: Value  # the level is its left neighbour's
    predicts_left: Value


def predict(m: Module, front: Front, quantiser: Quantiser) -> PredictorSignals:
    bits = quantiser.top.bit_length()
    texture, left = _texture(m, front)
    anchor, relations = _relations(m, front, quantiser)
    level, subimage = register(m, front.window.at(0, 0), "level_1"), register(m, front.subimage, "subimage_1")

    is_intra = subimage == 0
    learned = _intra_offset(m, texture, quantiser)
    rises = register(
        m,
        truth_table(m, lambda *inputs: _rises(quantiser, inputs[:-1], inputs[-1]), 1, *relations, subimage),
        "rises_2",
    )
    base, is_intra = register(m, Mux(is_intra, left, anchor), "base_2"), register(m, is_intra, "is_intra_2")
    uniform = register(m, Cat(texture) == Cat(Const(2, 3) for _ in texture), "uniform_2")
    repeats, left, level = (
        register(m, level == left, "repeats_2"),
        register(m, left, "left_2"),
        register(m, level, "level_2"),
    )

    def add(base: int, offset: int, is_intra: int) -> int:
        total = base + (offset ^ 4) - 4
        return total & 7 if quantiser.overflow is Overflow.WRAP and not is_intra else max(0, min(total, quantiser.top))

    predicted = register(m, truth_table(m, add, bits, base, Mux(is_intra, learned, rises), is_intra), "predicted_3")
    uniform, repeats = register(m, uniform, "uniform_3"), register(m, repeats, "repeats_3")
    left, level = register(m, left, "left_3"), register(m, level, "level_3")

    def rank(level: int, predicted: int) -> int:
        """Eq. 15 and 16: by distance from the prediction, the roomier side first."""
        level, predicted = min(level, quantiser.top), min(predicted, quantiser.top)
        order = sorted(
            range(quantiser.top + 1), key=lambda it: (abs(it - predicted), it if 2 * predicted > quantiser.top else -it)
        )
        return order.index(level)

    return PredictorSignals(
        rank=register(m, truth_table(m, rank, bits, level, predicted), "rank_4"),
        uniform=register(m, uniform, "uniform_4"),
        repeats=register(m, repeats, "repeats_4"),
        predicts_left=register(m, predicted == left, "predicts_left_4"),
    )


def _texture(m: Module, front: Front) -> tuple[list[Value], Value]:
    """Eq. 10, each element as 0 to 4 for −2 to 2, and B. At a border, the copied neighbours make elements zero."""
    a, b, c, d, e = (front.window.at(*offset) for offset in ((-3, 0), (0, -3), (-3, -3), (-3, 3), (0, -6)))
    corner = front.top | front.first
    elements = ((a, c, corner), (c, b, corner), (d, a, front.top | front.last), (b, e, front.first | front.second))

    def difference(first: int, second: int) -> int:
        return max(-2, min(min(first, 8) - min(second, 8), 2)) + 2

    texture = [
        register(m, Mux(outside, 2, truth_table(m, difference, 3, first, second)), f"texture_{index}")
        for index, (first, second, outside) in enumerate(elements)
    ]
    return texture, register(m, Mux(front.first, Mux(front.top, 0, a), b), "left_1")


def _intra_offset(m: Module, texture: list[Value], quantiser: Quantiser) -> Value:
    """The dictionary (Eq. 12) from ROM, one clock later, in three bits of two's complement."""
    offsets, entries = golomb_model(quantiser, 0, CORE_TABLE).offsets, [0] * 1024
    for high, low in product(range(25), repeat=2):
        context = 25 * high + low - 312
        entries[32 * high + low] = int(offsets[abs(context)]) * (-1 if context < 0 else 1)
    m.submodules.predictor_rom = rom = Memory(shape=signed(3), depth=len(entries), init=entries)
    reader = rom.read_port()
    halves = (
        truth_table(m, lambda major, minor: 5 * min(major, 4) + min(minor, 4), 5, *texture[at : at + 2])
        for at in (2, 0)
    )
    m.d.comb += reader.addr.eq(Cat(*halves))
    return reader.data.as_unsigned()


def _relations(m: Module, front: Front, quantiser: Quantiser) -> tuple[Value, list[Value]]:
    """The first inter-predictor tap's level, and for each other tap how its level stands to that.

    All intervals are Δ wide, so one overlaps the first tap's only at the same level, or one step away on the side that
    their shifts decide. That makes Eq. 17 a small truth table, with no interval arithmetic.
    """
    taps = [inter_taps(quantiser, subimage) for subimage in range(quantiser.subimages)]
    mask = quantiser.top if quantiser.overflow is Overflow.WRAP else -1

    def offset(subimage: int, index: int) -> tuple[int, int] | None:
        if subimage >= len(taps) or index >= len(taps[subimage]):
            return None
        (row, column), tap = quantiser.phase(subimage), taps[subimage][index]
        tap_row, tap_column = quantiser.phase(tap.subimage)
        return 3 * tap.rows + tap_row - row, 3 * tap.columns + tap_column - column

    def select(index: int) -> tuple[Value, Value]:
        level, inside = Const(0), Const(0)
        for dy, dx in sorted({it for subimage in range(9) if (it := offset(subimage, index))}):
            chosen = truth_table(m, lambda subimage: offset(subimage, index) == (dy, dx), 1, front.subimage)  # noqa: B023
            level |= Mux(chosen, front.window.at(dy, dx), 0)
            inside |= chosen & (~front.leftmost if dx < 0 else ~front.rightmost if dx > 0 else 1)
        return level, inside

    anchor = select(0)[0]
    above = truth_table(m, lambda level: (min(level, 8) + 1) & mask, len(anchor), anchor)
    below = truth_table(m, lambda level: (min(level, 8) - 1) & mask, len(anchor), anchor)

    def relation(index: int) -> Value:
        def is_later(subimage: int) -> bool:
            return offset(subimage, index) is not None and taps[subimage][index].subimage > taps[subimage][0].subimage

        level, inside = select(index)
        stepped = Mux(truth_table(m, is_later, 1, front.subimage), above, below)
        return Mux(inside, Mux(level == anchor, _SAME, Mux(level == stepped, _STEP, _MISS)), _MISS)

    relations = [register(m, relation(index), f"relation_{index}") for index in range(1, INTER_TAPS)]
    return register(m, anchor, "anchor_1"), relations


def _rises(quantiser: Quantiser, relations: tuple[int, ...], subimage: int) -> bool:
    """Whether Eq. 17 gives the level above the first tap's. It cannot give any but these two."""
    taps = inter_taps(quantiser, subimage) if subimage < quantiser.subimages else []
    if not taps:
        return False
    starts = [quantiser.shift(subimage) - quantiser.shift(tap.subimage) for tap in taps]
    low, high = starts[0], starts[0] + quantiser.step - 1
    for start, relation in zip(starts[1:], relations, strict=False):
        if relation >= _STEP:
            start += quantiser.step if start < starts[0] else -quantiser.step
        if relation != _MISS and low - quantiser.step < start <= high:
            low, high = max(low, start), min(high, start + quantiser.step - 1)
    return (low + high) // 2 >= quantiser.step
