"""The decoder's options as plain data, for code that must not import torch yet."""

from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from msdec.api.decode import Decoder


class Method(StrEnum):
    """How levels become pixels, from the quickest to the best."""

    HEURISTIC = "heuristic"
    FAST = "fast"
    MRF = "mrf"
    NEURAL = "neural"


@dataclass(frozen=True)
class DecoderOptions:
    """The arguments of a `Decoder`, which unlike one can be sent to another process."""

    method: str = Method.MRF
    device: str | None = None
    weights: Path | None = None
    params: Path | None = None
    demosaic: bool = False
    max_pixels: int | None = None
    threads: int | None = None
    memory: int | None = None

    def build(self) -> "Decoder":
        from msdec.api.decode import Decoder

        return Decoder(**vars(self))
