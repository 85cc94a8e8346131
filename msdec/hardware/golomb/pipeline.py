"""The `golomb` core's stages, joined."""

from typing import Any

from amaranth import Module, Value

from msdec.format.settings import Quantiser
from msdec.hardware.golomb.coder import Token, code_word, pack
from msdec.hardware.golomb.front import Front
from msdec.hardware.golomb.predictor import STAGES, predict


def golomb_pipeline(m: Module, ports: Any, width: int, quantiser: Quantiser) -> Value:
    """Build the core in `m`, and return whether it is ready for a pixel."""
    front = Front(m, ports, width, quantiser)
    nearly_ranked = Token(front.sample, front.flush, front.silent, front.last, front.subimage).later(m, STAGES - 1)
    ranked = nearly_ranked.later(m)
    length, count = code_word(m, nearly_ranked, ranked, predict(m, front, quantiser))
    pack(m, ranked, ranked.later(m), length, count, ports)
    return front.ready
