"""Inferring ρ (Eq. 30): which pixels at level 0 under `wrap` are not dark, but so bright that they overflowed.

With the grey values held at their centres, Eq. 30 is a binary labelling. It is solved here by mean-field sweeps:
each undecided pixel weighs how much nearer its neighbours are to its bright centre than to its dark one. Subimage 0
has no shift and never overflows, so there is firm evidence in every cell and a few sweeps are enough.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from msdec.format.settings import Quantiser, interval
from msdec.jit import inline, kernel

# By a search for the best mean PSNR on the training images.
_FIRST_FALLOFF, _FALLOFF = 7.0, 13.0  # a neighbour weighs distance^−this: widely at first, to reach firm evidence
_SOFTNESS = 15.0  # grey values; a difference d costs log(1 + d / this), so that one edge cannot outvote a region
_COUPLING = 1.7  # the weight of a neighbour that is itself undecided, against a firm one
_PRIOR = 0.5  # the weight of the widths of the two intervals
_SWEEPS = 4

_SURE = 127  # beliefs run from −_SURE (dark) to _SURE (bright)
_SETTLED = -128  # dark, and so clearly that later sweeps need not look again
_CLEAR_ODDS = 9.0


class _Evidence(NamedTuple):
    """Log odds that a pixel overflowed, by its phase (its place in the pattern, in reading order).

    Attributes:
        undecided: Whether level 0 is two intervals here, shape (N²,).
        prior: From the widths of those two, shape (N²,).
        offsets: The neighbours (dy, dx).
        firm: From a neighbour at each level, shape (N², neighbours, levels); zero where it is undecided or missing.
        soft: From an undecided neighbour for each unit of belief, shape (N², neighbours).
    """

    block: int
    undecided: np.ndarray
    prior: np.ndarray
    offsets: np.ndarray
    firm: np.ndarray
    soft: np.ndarray


@cache
def _evidence(quantiser: Quantiser, subimages: int, falloff: float) -> _Evidence:
    block, step, reach = quantiser.block, quantiser.step, max(quantiser.block - 1, 2)
    offsets = np.array([(dy, dx) for dy in range(-reach, reach + 1) for dx in range(-reach, reach + 1) if dy or dx])
    weights = np.hypot(*offsets.T) ** -falloff
    own = np.array([quantiser.subimage_at(*divmod(phase, block)) for phase in range(block**2)])
    others = np.array(
        [[quantiser.subimage_at(y + dy, x + dx) for dy, dx in offsets] for y, x in np.ndindex(block, block)]
    )
    shifts = np.array([quantiser.shift(subimage) for subimage in range(block**2)])
    weights = weights * (others < subimages)
    weights *= np.sqrt(8 / np.maximum(weights.sum(axis=1, keepdims=True), 1e-9))  # few neighbours count for more each

    def cost(difference: np.ndarray) -> np.ndarray:
        return np.log1p(np.abs(difference) / _SOFTNESS)

    dark, bright = (step - 1 - shifts[own, None, None]) / 2, 255 - (shifts[own, None, None] - 1) / 2
    first, last = interval(np.arange(quantiser.top + 1), shifts[others, None], step)
    centres = np.clip((first + last) / 2, 0, 255)
    firm = weights[..., None] * (cost(centres - dark) - cost(centres - bright))
    firm[..., 0] *= shifts[others] == 0
    soft = weights * (shifts[others] > 0) * (_COUPLING * cost(np.array(256 - step)) / _SURE)
    prior = _PRIOR * np.log(np.maximum(shifts[own], 1) / (step - shifts[own]))
    return _Evidence(block, (shifts[own] > 0) & (own < subimages), prior, offsets, firm, soft)


def unwrap(levels: np.ndarray, quantiser: Quantiser, subimages: int) -> None:
    """Raise each pixel of one plane that seems to have overflowed to level 2^M, as `carry` would have coded it."""
    plane, beliefs = np.ascontiguousarray(levels), np.zeros(levels.shape, np.int8)
    for sweep in range(_SWEEPS):
        _sweep(_evidence(quantiser, subimages, _FALLOFF if sweep else _FIRST_FALLOFF), plane, beliefs, sweep > 0)
    levels[beliefs > 0] = 1 << quantiser.bits


@kernel
def _sweep(evidence: _Evidence, levels: np.ndarray, beliefs: np.ndarray, coupled: bool) -> None:
    """Update every undecided pixel. The first sweep is not `coupled`, lest the scan's direction decide a region."""
    height, width = levels.shape
    for y in range(height):
        for x in range(width):
            if levels[y, x] == 0 and beliefs[y, x] != _SETTLED:
                phase = y % evidence.block * evidence.block + x % evidence.block
                if evidence.undecided[phase]:
                    odds = _log_odds(evidence, levels, beliefs, y, x, phase, coupled)
                    beliefs[y, x] = _SETTLED if odds < -_CLEAR_ODDS else round(_SURE * math.tanh(odds / 2))


@inline
def _log_odds(
    evidence: _Evidence, levels: np.ndarray, beliefs: np.ndarray, y: int, x: int, phase: int, coupled: bool
) -> float:
    odds = evidence.prior[phase] if coupled else 0.0  # or it would outvote firm evidence that is far away
    for index in range(len(evidence.offsets)):
        row, column = y + evidence.offsets[index, 0], x + evidence.offsets[index, 1]
        if 0 <= row < levels.shape[0] and 0 <= column < levels.shape[1]:
            odds += evidence.firm[phase, index, levels[row, column]]
            if coupled:
                odds += evidence.soft[phase, index] * beliefs[row, column]
    return odds
