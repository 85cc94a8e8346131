"""From a sample's residual to its costs, by way of the activity around it."""

import numpy as np
from amaranth import Array, Cat, Module, Mux, Signal, Value

from msdec.entropy.micro.model import MOST_HEAT, MicroModel
from msdec.hardware.logic import register, truth_table
from msdec.hardware.micro.predictor import RESIDUAL_STAGE
from msdec.hardware.micro.token import Stages, delayed, look_up, ram_ports
from msdec.hardware.window import MOST_MARGIN

_RANKED = RESIDUAL_STAGE + 1
_IN_CELL = _RANKED + 2  # by now the two pixels to the right have their heat too
_TOTALLED = _IN_CELL + 2
_BESIDE = _TOTALLED + 3  # and by now the cell to the right has its total
COSTS_STAGE = _BESIDE + 5


def costs(m: Module, stages: Stages, model: MicroModel, residual: Value, width: int) -> tuple[Value, Value, Value]:
    """For the token at COSTS_STAGE, return the cost of the rank below, its own, and whether its rank is above 0."""
    rank = residual[3:7] ^ residual[7].replicate(4)
    heat = truth_table(m, lambda it, is_sample: min(it, MOST_HEAT) * is_sample, 3, rank, stages[RESIDUAL_STAGE].sample)
    heats = delayed(m, register(m, heat, "heat"), _TOTALLED - _RANKED, "heat")
    activity = _activity(m, stages, _total(m, stages, heats, width), heats[-1])

    grade = look_up(m, "grades", model.grades, activity)
    tilt = delayed(m, residual[:3] ^ residual[1:4], COSTS_STAGE - 2 - RESIDUAL_STAGE, "tilt")[-1]
    number = look_up(m, "classes", model.classes.ravel(), Cat(tilt, grade, stages[COSTS_STAGE - 2].subimage))
    rank = delayed(m, rank, COSTS_STAGE - 1 - RESIDUAL_STAGE, "rank")[-1]
    below = np.hstack([model.costs[:, :1], model.costs[:, :-1]])  # rank 0 has none below, and repeats its own
    return (
        look_up(m, "costs_below", below.ravel(), Cat(rank, number)),
        look_up(m, "costs", model.costs.ravel(), Cat(rank, number)),
        register(m, rank.any(), "is_miss"),
    )


def _total(m: Module, stages: Stages, heats: list[Value], width: int) -> Value:
    """For the token at _TOTALLED, return the heat that counts towards its activity from its own cell.

    What the cell's earlier lines add comes from two RAMs. One has, for each early subimage, the heat up to it in the
    row above. The other has each cell's total after its first line, and after its second.
    """
    token, summed, totalled = stages[_IN_CELL], stages[_IN_CELL + 1], stages[_TOTALLED]
    cells = (width + MOST_MARGIN + 2) // 3
    cell = Signal(range(cells), reset_less=True)
    m.d.sync += cell.eq(Mux(stages[_IN_CELL - 1].first, 0, cell + (token.column == 2)))
    above_reader, above_writer = ram_ports(m, "heat_above", 5, 4 * cells)
    reader, writer = ram_ports(m, "totals", 7, 2 * cells)
    m.d.comb += [above_reader.addr.eq(Cat(token.column, cell)), reader.addr.eq(Cat(token.row[1], cell))]

    def earlier(distance: int) -> Value:
        """The pattern's second line runs from right to left."""
        is_on_right = (token.column < 3 - distance) & ~stages.is_outside(_IN_CELL, distance)
        left, right = Mux(token.column >= distance, heats[2 + distance], 0), Mux(is_on_right, heats[2 - distance], 0)
        return Mux(token.row == 1, right, left)

    in_line = register(m, earlier(1) + earlier(2), "heat_in_line")
    from_lines = Mux(summed.row == 0, Mux(summed.top, 0, above_reader.data), reader.data)
    total = register(m, (from_lines + in_line)[:7], "total")

    _, summed_cell, totalled_cell = delayed(m, cell, 2, "cell")
    m.d.comb += [above_writer.addr.eq(Cat(summed.column, summed_cell)), above_writer.data.eq(in_line + heats[3])]
    m.d.comb += above_writer.en.eq(summed.row == 0)
    m.d.comb += [writer.addr.eq(Cat(totalled.row[0], totalled_cell)), writer.data.eq(total + heats[4])]
    m.d.comb += writer.en.eq((totalled.row == 0) | ((totalled.row == 1) & (totalled.column == 0)))
    return total


def _activity(m: Module, stages: Stages, total: Value, heat: Value) -> Value:
    """Sum three cells, for the token at _BESIDE + 2."""
    token, totalled, with_own = stages[_BESIDE], stages[_TOTALLED], (total + heat)[:7]
    # The line's last cell may lack this subimage's sample. Its total is then known at the line's last pixel.
    last_total = Signal(7, reset_less=True)
    with m.If(totalled.last):
        m.d.sync += last_total.eq(Mux(totalled.row == 1, total, with_own))
    has_no_cell = Array(stages.is_outside(_BESIDE, 3 - column) for column in range(3))[token.column]
    right = Mux(stages.is_outside(_BESIDE, 3), Mux(has_no_cell, 0, last_total), total)
    left = Mux(stages.is_outside(_BESIDE, -3), 0, delayed(m, with_own, 6, "with_own")[-1])
    two_cells = register(m, left + delayed(m, total, 3, "total")[-1], "two_cells")
    return register(m, (two_cells + register(m, right, "right_cell"))[:8], "activity")
