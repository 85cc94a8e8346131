"""Grouping activities into grades, and contexts into classes that share their costs. Both go by the code's length."""

from itertools import pairwise

import numpy as np

from msdec.entropy.micro.model import CLASSES, CONTEXTS, LEAST_RANGE, ONE_BIT, TILTS

_ROUNDS = 30
_PRIOR = 20  # samples that a context borrows from those of its grade, which matters only if it is rare


def fit_grades(tallies: np.ndarray) -> np.ndarray:
    """From counts by subimage, activity, tilt and rank, return where each grade starts.

    Neighbouring activities are merged in turn, always the two whose merging lengthens the code least.
    """
    groups, starts = list(tallies.swapaxes(0, 1) + 1e-9), list(range(tallies.shape[1]))
    while len(groups) > CONTEXTS // TILTS:
        losses = [_length(low + high) - _length(low) - _length(high) for low, high in pairwise(groups)]
        merged = int(np.argmin(losses))
        groups[merged] = groups[merged] + groups.pop(merged + 1)
        del starts[merged + 1]
    return np.array(starts)


def fit_classes(tallies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From counts by subimage, grade, tilt and rank, return each context's class and each class's costs."""
    counts = _smoothed(tallies).reshape(-1, tallies.shape[-1])
    own_lengths = (counts * _lengths(counts)).sum(axis=1)
    classes = np.zeros(len(counts), np.int64)
    for count in range(2, CLASSES + 1):  # each new class starts at the context that its present one serves worst
        lengths = _lengths(_pooled(counts, classes, count - 1))
        classes[((counts * lengths[classes]).sum(axis=1) - own_lengths).argmax()] = count - 1
        for _ in range(_ROUNDS):
            classes = (counts @ _lengths(_pooled(counts, classes, count)).T).argmin(axis=1)
    pooled = _pooled(counts, classes, CLASSES)
    order = np.argsort(_lengths(pooled)[:, 0], kind="stable")
    return np.argsort(order)[classes].reshape(len(tallies), CONTEXTS), _costs(pooled[order])


def _smoothed(tallies: np.ndarray) -> np.ndarray:
    typical = tallies.sum(axis=(0, 2), keepdims=True) + 0.5 ** np.arange(tallies.shape[-1])
    return tallies + _PRIOR * typical / typical.sum(axis=-1, keepdims=True)


def _pooled(counts: np.ndarray, classes: np.ndarray, count: int) -> np.ndarray:
    return (classes == np.arange(count)[:, None]) @ counts + 1e-3


def _lengths(counts: np.ndarray) -> np.ndarray:
    return -np.log2(counts / counts.sum(axis=-1, keepdims=True))


def _length(counts: np.ndarray) -> float:
    return float((counts * _lengths(counts)).sum())


def _costs(counts: np.ndarray) -> np.ndarray:
    """Return cumulative costs that fall strictly to 0, so that every rank has some width."""
    costs = np.rint(-ONE_BIT * np.log2(counts.cumsum(axis=1) / counts.sum(axis=1, keepdims=True))).astype(np.int64)
    for rank in reversed(range(counts.shape[1] - 1)):
        costs[:, rank] = np.clip(costs[:, rank], costs[:, rank + 1] + 1, LEAST_RANGE - 1 - rank)
    return costs
