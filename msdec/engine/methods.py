"""The table of methods. Never imports torch."""

from enum import StrEnum
from typing import Literal, Self


class Method(StrEnum):
    """How levels become pixels, from the quickest to the best.

    Attributes:
        solver: The function of `reconstruct.solvers` that sets it up.
        cost: Its time for a sample, roughly, in units of that of `fast`.
        takes: The argument of `decode` that can replace its shipped constants.
        suffix: Of the names of its shipped weights.
    """

    HEURISTIC = "heuristic", "heuristic_solver", 1
    FAST = "fast", "fast_solver", 1
    MRF = "mrf", "mrf_solver", 2, "params"
    NEURAL_LITE = "neural-lite", "neural_solver", 4, "weights", "-lite"
    NEURAL = "neural", "neural_solver", 25, "weights"

    solver: str
    cost: int
    takes: Literal["params", "weights"] | None
    suffix: str

    def __new__(
        cls,
        name: str,
        solver: str = "",
        cost: int = 0,
        takes: Literal["params", "weights"] | None = None,
        suffix: str = "",
    ) -> Self:
        method = str.__new__(cls, name)
        method._value_, method.solver, method.cost, method.takes, method.suffix = name, solver, cost, takes, suffix
        return method
