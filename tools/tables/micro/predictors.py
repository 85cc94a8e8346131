"""Choosing each subimage's taps: least squares first, and then a search among whole weights for the shortest code."""

from collections import Counter
from collections.abc import Iterator
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from msdec.entropy.micro.model import TAPS, TILTS, rank_shift_for, ranks_and_tilts, ranks_for
from tools.tables.micro.samples import Offset, Predictor, Samples

HEADROOM = 60  # ticks by which a prediction may leave the range of levels; the C library adds them up in bytes

_SEARCHED_SAMPLES = 500_000
_SHORTLIST = 400  # the quick search cannot see what a filter does to the activities
_TAP_COST = 0.002  # the share of a subimage's bits that a tap must save, for its instructions
_RESTARTS, _KICKS = 6, 3  # the length has many local minima, so the search starts again, so many random steps away
_TRIAL_GRADES = 1, 2, 3, 4, 6, 8, 10, 13, 16, 20, 25, 32, 42, 56, 80  # where each starts, until they are fitted

Weights = frozenset[tuple[Offset, int]]  # which sum to one level


class _Trial(NamedTuple):
    length: float
    bias: int
    weights: Weights


def best_predictor(samples: Samples, fewer: Samples, random: np.random.Generator) -> Predictor:
    """Search quickly among `samples`, and then judge the best filters exactly on `fewer`."""
    search = _Search(samples, random)
    best = search.descend(search.start)
    for _ in range(_RESTARTS):
        weights = best.weights
        for _ in range(_KICKS):
            nearby = list(search.steps_from(weights))
            weights = nearby[random.integers(len(nearby))]
        best = min(best, search.descend(weights), key=lambda it: it.length)

    def cost(predictor: Predictor) -> float:
        length = _length(np.add.reduceat(fewer.tally(predictor), (0, *_TRIAL_GRADES)))
        return length * (1 + _TAP_COST * len(predictor.weights))

    shortlist = sorted(search.trials.values(), key=lambda it: it.length)[:_SHORTLIST]
    return min((Predictor(dict(it.weights), it.bias) for it in shortlist), key=cost)


def _length(tally: np.ndarray) -> float:
    """Return the bits that samples take, from their counts by grade, tilt and rank."""
    counts = tally + 1e-9
    return float(-(counts * np.log2(counts / counts.sum(axis=2, keepdims=True))).sum())


class _Search:
    """Works on some of the samples. Their activities are held as the least-squares filter leaves them."""

    def __init__(self, samples: Samples, random: np.random.Generator) -> None:
        self._samples = samples
        chosen = random.integers(samples.inner(samples.truth).size, size=_SEARCHED_SAMPLES)
        self._truth = samples.inner(samples.truth)[chosen]
        self._neighbours = {offset: samples.inner(levels)[chosen] for offset, levels in samples.neighbours.items()}
        self.start = self._least_squares()
        activities = samples.activities(Predictor(dict(self.start), samples.plain_bias(dict(self.start))))
        self._bins = 256 * np.searchsorted(_TRIAL_GRADES, samples.inner(activities)[chosen], side="right")
        bits = samples.quantiser.bits
        ranks, tilts = ranks_and_tilts(np.arange(256).astype(np.int8), rank_shift_for(bits))
        self._symbol_of_residual = np.eye(TILTS * ranks_for(bits))[tilts * ranks_for(bits) + ranks]
        self.trials: dict[Weights, _Trial] = {}

    def _trial(self, weights: Weights) -> _Trial:
        if weights not in self.trials:
            self.trials[weights] = self._measure(weights)
        return self.trials[weights]

    def descend(self, weights: Weights) -> _Trial:
        best = self._trial(weights)
        while (found := min(map(self._trial, self.steps_from(best.weights)), key=lambda it: it.length))[0] < best[0]:
            best = found
        return best

    def steps_from(self, weights: Weights) -> Iterator[Weights]:
        """Yield the filters in which a tick or two, or a tap's whole weight, has moved to another tap."""
        for (source, target), ticks in product(permutations(self._neighbours, 2), (1, 2, None)):
            changed = Counter(dict(weights))
            amount = changed[source] if ticks is None else ticks
            changed.update({source: -amount, target: amount})
            kept = {offset: weight for offset, weight in changed.items() if weight}
            if self._is_allowed(kept):
                yield frozenset(kept.items())

    def _is_allowed(self, weights: dict[Offset, int]) -> bool:
        overshoot = -self._samples.quantiser.top * sum(min(weight, 0) for weight in weights.values())
        return len(weights) <= TAPS and overshoot + abs(self._samples.plain_bias(weights)) + 2 <= HEADROOM

    def _measure(self, weights: Weights) -> _Trial:
        """Try the filter with each bias near the plain one."""
        residuals = self._truth * np.uint8(self._samples.ticks)
        for offset, weight in weights:
            residuals -= np.uint8(weight % 256) * self._neighbours[offset]
        counts = np.bincount(self._bins + residuals, minlength=256 * (len(_TRIAL_GRADES) + 1)).reshape(-1, 256)
        plain = self._samples.plain_bias(dict(weights))
        tallies = {it: np.roll(counts, -it, axis=1) @ self._symbol_of_residual for it in range(plain - 2, plain + 3)}
        return min(_Trial(_length(it.reshape(len(it), TILTS, -1)), bias, weights) for bias, it in tallies.items())

    def _least_squares(self) -> Weights:
        """Drop the weakest tap until few enough are left, and round the weights so that they sum to a level."""
        offsets = list(self._neighbours)
        errors = np.stack([self._neighbours[it] - self._truth.astype(float) for it in offsets])
        covariance, kept = np.cov(errors) + 1e-6 * np.eye(len(offsets)), list(range(len(offsets)))
        while True:
            weights = np.linalg.solve(covariance[np.ix_(kept, kept)], np.ones(len(kept)))
            whole = np.diff(np.rint(np.cumsum([0, *weights]) * self._samples.ticks / weights.sum())).astype(int)
            rounded = {offsets[index]: int(weight) for index, weight in zip(kept, whole, strict=True) if weight}
            if len(kept) <= TAPS and self._is_allowed(rounded):
                return frozenset(rounded.items())
            del kept[np.abs(weights).argmin()]
