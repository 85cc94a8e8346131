"""How far a run has come, and the best that it has found."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from statistics import fmean
from typing import TypeAlias

from torch import Tensor

Scores: TypeAlias = dict[str, float]  # mean PSNR in dB, for each part of a module that is judged by itself
ALL = "all"  # the part, if there is only one


@dataclass
class Record:
    """One validation, and one row of the log."""

    step: int
    seconds: float
    core_seconds: float
    loss: float | None
    psnr: float


@dataclass
class Progress:
    """The three sets of scores are on the same pictures. After a resumption, earlier `records` may not be.

    Attributes:
        validation: The digest of those pictures.
        baseline: Of what the task is compared with.
        best_steps: Where each part's `best` was reached.
        step: How many steps are done. After an interruption, this and the times are ahead of the last record's.
    """

    validation: str = ""
    baseline: Scores = field(default_factory=dict)
    start: Scores = field(default_factory=dict)
    best: Scores = field(default_factory=dict)
    best_steps: dict[str, int] = field(default_factory=dict)
    best_weights: dict[str, Tensor] = field(default_factory=dict, repr=False)
    records: list[Record] = field(default_factory=list)
    step: int = 0
    seconds: float = 0
    core_seconds: float = 0


def mean_of(scores: Mapping[str, float]) -> float:
    return fmean(scores.values())
