"""The methods, each put together from the hot operations. All take an observation and give a `Solution`."""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from msdec.reconstruct.drawings import Shares, drawn_spans
from msdec.reconstruct.heuristic import heuristic, papers_heuristic
from msdec.reconstruct.mrf_params import MrfParams
from msdec.reconstruct.neural.network import Refiner
from msdec.reconstruct.observation import Observation
from msdec.reconstruct.operations import Operations
from msdec.reconstruct.wls import SMOOTHING

_GUIDE_CONFIDENCE = 0.01  # decides a missing pixel that edges cut off from every received one


class Solution(NamedTuple):
    """The uint8 (B, C, H, W) picture, within its intervals; and for demosaicing it, a network's correction."""

    picture: Tensor
    correction: Tensor | None = None


class Helper(NamedTuple):
    """The MRF beside a network; see `drawings.py`.

    Attributes:
        reach: How many pixels away the observation can still change its result.
    """

    shares: Shares
    params: MrfParams
    reach: int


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
    seen: Observation, operations: Operations, network: Refiner, demosaic: bool = False, helper: Helper | None = None
) -> Solution:
    estimate, correction = operations.refine(seen, network, demosaic)
    if helper is None or not seen.complete:
        return Solution(operations.project(seen, estimate), correction)
    return Solution(_helped(seen, operations, estimate, helper), correction)


def _helped(seen: Observation, operations: Operations, estimate: Tensor, helper: Helper) -> Tensor:
    """Where it can, the CPU runs the MRF only around what is drawn. To ask a GPU for that would mean waiting for it."""

    def blend(seen: Observation, estimate: Tensor, weights: Tensor) -> Tensor:
        return operations.blend(seen, estimate, mrf(seen, operations, helper.params).picture, weights)

    weights = operations.drawn(seen, helper.shares)
    if helper.shares.texture or not weights.is_cpu or seen.extents is not None:
        return blend(seen, estimate, weights)
    picture, block = operations.project(seen, estimate), seen.quantiser.block
    if spans := drawn_spans(weights.numpy(), margin=-(-helper.reach // block)):
        (top, bottom), (left, right) = spans
        rows, columns = slice(top * block, bottom * block), slice(left * block, right * block)
        part = replace(seen, low=seen.low[..., rows, columns], high=seen.high[..., rows, columns])
        picture[..., rows, columns] = blend(part, estimate[..., rows, columns], weights[..., top:bottom, left:right])
    return picture


def _finished(seen: Observation, estimate: Tensor, operations: Operations) -> Solution:
    if estimate.shape[1] == 3:
        estimate = operations.share_colour(seen, estimate)
    return Solution(operations.finish(seen, estimate))
