"""The `micro` core's stages, joined."""

from typing import Any

from amaranth import EnableInserter, Module, Value

from msdec.encoder.payloads import CORE_TABLE
from msdec.entropy.micro.model import micro_model
from msdec.format.settings import Quantiser
from msdec.hardware.micro.arithmetic import WORD_STAGE, code
from msdec.hardware.micro.context import costs
from msdec.hardware.micro.front import Front
from msdec.hardware.micro.predictor import coded_rows, residual
from msdec.hardware.micro.token import Stages


def micro_pipeline(m: Module, ports: Any, width: int, quantiser: Quantiser) -> Value:
    """Build the core in `m`, and return whether it is ready for a pixel.

    The stages after the front move only when it steps. They hold no gaps, so a pixel's neighbours are at fixed stages.
    """
    model, front, inner = (
        micro_model(quantiser.bits, CORE_TABLE),
        Front(m, ports, width, quantiser, WORD_STAGE),
        Module(),
    )
    stages = Stages(inner, front.token)
    rows = coded_rows(inner, stages, front.level, front.is_real, width, front.margin)
    word = code(inner, stages, *costs(inner, stages, model, residual(inner, stages, model, rows), width))
    token = stages[WORD_STAGE]
    m.submodules.stages = EnableInserter(front.steps)(inner)
    m.d.comb += ports.out_bytes.eq(2)
    m.d.sync += [
        ports.out_valid.eq(front.steps & (word.is_due | (token.flush & ~front.silent))),
        ports.out_data.eq(word.bits[:16]),
        ports.out_carry.eq(word.bits[16]),
        ports.out_subimage.eq(token.subimage),
        ports.out_last.eq(token.flush),
    ]
    return front.ready
