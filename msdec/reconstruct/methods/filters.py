"""The two methods that have no parameters: `heuristic` and `fast`."""

from dataclasses import replace

from msdec.format.settings import Layout, Quantiser
from msdec.reconstruct import colour, flat, heuristic, wls
from msdec.reconstruct.extents import SUBIMAGES, column
from msdec.reconstruct.methods.base import Plan, Reconstructor, Solution, bytes_per_pixel
from msdec.reconstruct.observation import Observation
from msdec.reconstruct.operations import Operations

_GUIDE_CONFIDENCE = 0.01  # decides a missing pixel that edges cut off from every received one


class Heuristic(Reconstructor):
    """The `heuristic` method, as the paper has it."""

    def estimate(self, seen: Observation, operations: Operations, demosaic: bool = False) -> Solution:
        return Solution(operations.project(seen, heuristic.papers_heuristic(seen, operations.intersect)))

    def plan(self, layout: Layout, quantiser: Quantiser) -> Plan:
        return Plan(heuristic.reach(quantiser), bytes_per_pixel(layout))


class WLS(Reconstructor):
    """The `fast` method: smooths the intervals' middles by weighted least squares. It has no parameters."""

    def estimate(self, seen: Observation, operations: Operations, demosaic: bool = False) -> Solution:
        is_rgb = seen.low.shape[1] == 3
        smoothing, sharing = wls.SMOOTHING[seen.quantiser.bits], colour.TWO_ROUNDS
        if is_rgb and seen.complete and seen.quantiser.bits == 3:
            smoothing, sharing = wls.BEFORE_ONE_ROUND, colour.ONE_ROUND
        guide = heuristic.heuristic(seen, operations.intersect)
        centres = operations.likeliest(seen, guide)
        if seen.complete:
            estimate = operations.smooth(centres, guide, smoothing, seen.extents)
        else:  # a subimage that has not arrived has no confidence
            confidence = seen.received.float().expand_as(centres).clone()
            total = operations.smooth(centres * confidence, guide, smoothing, seen.extents)
            weight = operations.smooth(confidence, guide, smoothing, seen.extents)
            estimate = (total + _GUIDE_CONFIDENCE * guide) / (weight + _GUIDE_CONFIDENCE)
        if is_rgb:
            estimate = operations.share_colour(seen, estimate, sharing)
        return Solution(operations.finish(seen, estimate))

    def plan(self, layout: Layout, quantiser: Quantiser) -> Plan:
        reach = heuristic.reach(quantiser) + wls.REACH + flat.reach(quantiser)
        return Plan(reach + (colour.REACH if layout is Layout.RGB else 0), bytes_per_pixel(layout))

    def _unrounded(self, seen: Observation, demosaic: bool) -> Solution:
        """The engine keeps whole streams apart from prefixes, which are filtered otherwise. A user's batch may not."""
        solution, whole = super()._unrounded(seen, demosaic), seen.quantiser.subimages
        if seen.extents is None or seen.complete:
            return solution
        if_whole = super()._unrounded(replace(seen, subimages=whole), demosaic).picture
        return Solution(if_whole.where(column(seen.extents, SUBIMAGES) == whole, solution.picture))
