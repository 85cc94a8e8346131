"""The methods, each put together from the hot operations. All take an observation and give a `Solution`."""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from msdec.reconstruct.drawings import blended
from msdec.reconstruct.heuristic import heuristic, papers_heuristic
from msdec.reconstruct.mrf_params import MrfParams
from msdec.reconstruct.neural.network import Refiner
from msdec.reconstruct.observation import Observation
from msdec.reconstruct.operations import Operations
from msdec.reconstruct.wls import SMOOTHING

_GUIDE_CONFIDENCE = 0.01  # decides a missing pixel that edges cut off from every received one
HELPER_STEPS = 5  # of the MRF that helps a network with drawings, which need few


class Solution(NamedTuple):
    """The uint8 (B, C, H, W) picture, within its intervals; and for demosaicing it, a network's correction."""

    picture: Tensor
    correction: Tensor | None = None


def baseline(seen: Observation, operations: Operations) -> Solution:
    """`heuristic`, as the paper has it."""
    return Solution(operations.project(seen, papers_heuristic(seen, operations.intersect)))


def fast(seen: Observation, operations: Operations) -> Solution:
    """Smooth the bin centres along the heuristic picture. A subimage that has not arrived has zero confidence."""
    smoothing = SMOOTHING[seen.quantiser.bits]
    guide = heuristic(seen, operations.intersect)
    centres = operations.likeliest(seen, guide)
    if seen.complete:
        return _finished(seen, operations.smooth(centres, guide, smoothing, seen.extents), operations)
    confidence = seen.received.float().expand_as(centres).clone()
    total = operations.smooth(centres * confidence, guide, smoothing, seen.extents)
    weight = operations.smooth(confidence, guide, smoothing, seen.extents)
    return _finished(seen, (total + _GUIDE_CONFIDENCE * guide) / (weight + _GUIDE_CONFIDENCE), operations)


def mrf(seen: Observation, operations: Operations, params: MrfParams) -> Solution:
    """Descend the energy from the heuristic picture."""
    return _finished(seen, operations.descend(seen, heuristic(seen, operations.intersect), params), operations)


def neural(
    seen: Observation, operations: Operations, network: Refiner, demosaic: bool = False, mrf_share: float = 0
) -> Solution:
    """`mrf_share` is the MRF's say where a whole stream shows a drawing; see `drawings.py`."""
    estimate, correction = operations.refine(seen, network, demosaic)
    if mrf_share and seen.complete:
        weights = operations.drawn(seen, mrf_share)
        if not weights.is_cpu or weights.numpy().any():  # asking a GPU would mean waiting for it
            params = replace(MrfParams.default(seen.quantiser.bits), steps=HELPER_STEPS)
            estimate = blended(estimate, mrf(seen, operations, params).picture, weights, seen.quantiser.block)
    return Solution(operations.project(seen, estimate), correction)


def _finished(seen: Observation, estimate: Tensor, operations: Operations) -> Solution:
    if estimate.shape[1] == 3:
        estimate = operations.share_colour(seen, estimate)
    return Solution(operations.finish(seen, estimate))
