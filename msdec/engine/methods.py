"""The table of methods. Never imports torch."""

from enum import StrEnum
from typing import Literal, Self


class Method(StrEnum):
    """How levels become pixels, from the quickest to the best.

    Attributes:
        cost: Its time for a sample, roughly, in units of that of `fast`.
        takes: The argument of `decode` that can replace its shipped constants.
        suffix: Of the names of its shipped weights.
    """

    HEURISTIC = "heuristic", 1
    FAST = "fast", 1
    MRF = "mrf", 2, "params"
    NEURAL_LITE = "neural-lite", 4, "weights", "-lite"
    NEURAL = "neural", 25, "weights"

    cost: int
    takes: Literal["params", "weights"] | None
    suffix: str

    def __new__(
        cls, name: str, cost: int = 0, takes: Literal["params", "weights"] | None = None, suffix: str = ""
    ) -> Self:
        method = str.__new__(cls, name)
        method._value_, method.cost, method.takes, method.suffix = name, cost, takes, suffix
        return method
