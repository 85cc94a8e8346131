"""The methods, each put together from the hot operations. All take an observation and give a `Solution`."""

from typing import NamedTuple

from torch import Tensor

from msdec.reconstruct.colour import ONE_ROUND, TWO_ROUNDS
from msdec.reconstruct.estimate import Estimate
from msdec.reconstruct.extents import rescaled
from msdec.reconstruct.heuristic import heuristic, papers_heuristic
from msdec.reconstruct.mrf.field import Field
from msdec.reconstruct.mrf.prior import Kind
from msdec.reconstruct.mrf.start import start_of
from msdec.reconstruct.neural.network import Refiner
from msdec.reconstruct.observation import Observation
from msdec.reconstruct.operations import Operations
from msdec.reconstruct.wls import BEFORE_ONE_ROUND, SMOOTHING

_GUIDE_CONFIDENCE = 0.01  # decides a missing pixel that edges cut off from every received one


class Solution(NamedTuple):
    """The uint8 (B, C, H, W) picture, within its intervals; and for demosaicing it, an `Estimate`'s correction."""

    picture: Tensor
    correction: Tensor | None = None


def baseline(seen: Observation, operations: Operations) -> Solution:
    """`heuristic`, as the paper has it."""
    return Solution(operations.project(seen, papers_heuristic(seen, operations.intersect)))


def fast(seen: Observation, operations: Operations) -> Solution:
    """Smooth the intervals' middles along the heuristic picture. A subimage that has not arrived has no confidence."""
    is_rgb = seen.low.shape[1] == 3
    smoothing, sharing = SMOOTHING[seen.quantiser.bits], TWO_ROUNDS
    if is_rgb and seen.complete and seen.quantiser.bits == 3:
        smoothing, sharing = BEFORE_ONE_ROUND, ONE_ROUND
    guide = heuristic(seen, operations.intersect)
    centres = operations.likeliest(seen, guide)
    if seen.complete:
        estimate = operations.smooth(centres, guide, smoothing, seen.extents)
    else:
        confidence = seen.received.float().expand_as(centres).clone()
        total = operations.smooth(centres * confidence, guide, smoothing, seen.extents)
        weight = operations.smooth(confidence, guide, smoothing, seen.extents)
        estimate = (total + _GUIDE_CONFIDENCE * guide) / (weight + _GUIDE_CONFIDENCE)
    if is_rgb:
        estimate = operations.share_colour(seen, estimate, sharing)
    return Solution(operations.finish(seen, estimate))


def mrf(seen: Observation, operations: Operations, field: Field) -> Solution:
    """Descend the energy from the heuristic picture."""
    shares_colour = field.is_papers and seen.low.shape[1] == 3  # that prior knows nothing of colour
    if field.kind is not Kind.MOSAIC and not shares_colour:
        return Solution(operations.solve_mrf(seen, field, operations))
    samples, correction = mrf_estimate(seen, operations, field)
    if shares_colour:
        samples = operations.share_colour(seen, samples, TWO_ROUNDS)
    return Solution(operations.finish(seen, samples), correction)


def mrf_estimate(seen: Observation, operations: Operations, field: Field) -> Estimate:
    """Where the descent ends."""
    result = operations.descend(seen, start_of(seen, field, operations.intersect, operations.demosaic), field)
    if field.kind is not Kind.MOSAIC:
        return Estimate(result)
    assert seen.layout is not None
    return operations.remosaic(result, seen.layout, rescaled(seen.extents, 1, 2))


def neural(
    seen: Observation, operations: Operations, network: Refiner, field: Field | None = None, demosaic: bool = False
) -> Solution:
    """Run a refiner. `field` is that of the MRF which it follows, if it follows one."""
    guess, colours = (None, None) if field is None else mrf_estimate(seen, operations, field)
    samples, correction = operations.refine(seen, network, guess, demosaic and network.architecture.demosaics)
    return Solution(operations.project(seen, samples), colours if correction is None else correction)
