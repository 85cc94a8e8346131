"""The decoder's hot operations, as one value that a set of fused kernels can stand in for."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from msdec.format.settings import Layout, Quantiser
from msdec.reconstruct.colour import Sharing, share_colour
from msdec.reconstruct.demosaic import demosaic, remosaic
from msdec.reconstruct.estimate import Estimate
from msdec.reconstruct.flat import evened, finish
from msdec.reconstruct.heuristic import Offsets, heuristic, intersect
from msdec.reconstruct.mosaic import stack_planes
from msdec.reconstruct.mrf.descent import descend
from msdec.reconstruct.mrf.field import Field
from msdec.reconstruct.neural.network import Network
from msdec.reconstruct.neural.refine import refine, refine_in_any_precision
from msdec.reconstruct.observation import Observation, within
from msdec.reconstruct.wls import Smoothing, likeliest, smooth
from msdec.reconstruct.ycbcr import to_rgb


@dataclass(frozen=True)
class Operations:
    """Each has the contract of the PyTorch definition of its name.

    `smooth` and `share_colour` may overwrite the float picture that they are given. `refine` may assume that a
    network's weights no longer change. The CPU's kernels take no extents.
    """

    stack_planes: Callable[[Tensor, int, Tensor | None], Tensor]
    from_levels: Callable[[Tensor, Quantiser, int, Layout | None, Tensor | None], Observation]
    intersect: Callable[[Observation, Offsets], Tensor]
    likeliest: Callable[[Observation, Tensor], Tensor]
    smooth: Callable[[Tensor, Tensor, Smoothing, Tensor | None], Tensor]
    descend: Callable[[Observation, Tensor, Field], Tensor]
    solve_mrf: Callable[[Observation, Field, "Operations"], Tensor]
    remosaic: Callable[[Tensor, Layout, Tensor | None], Estimate]
    share_colour: Callable[[Observation, Tensor, Sharing], Tensor]
    finish: Callable[[Observation, Tensor], Tensor]
    refine: Callable[[Observation, Network, Tensor | None, bool], Estimate]
    project: Callable[[Observation, Tensor], Tensor]
    demosaic: Callable[[Tensor, Layout, Tensor | None, Tensor | None], Tensor]
    to_rgb: Callable[[Tensor, Tensor, float, Tensor | None], Tensor]


def solve_mrf(seen: Observation, field: Field, operations: Operations) -> Tensor:
    """Return the uint8 picture of `mrf`, in grey or RGB. It is three operations in a row, which a kernel may fuse."""
    return operations.finish(seen, operations.descend(seen, heuristic(seen, operations.intersect), field))


DEFINITIONS = Operations(
    stack_planes=stack_planes,
    from_levels=Observation.from_levels,
    intersect=intersect,
    likeliest=likeliest,
    smooth=smooth,
    descend=descend,
    solve_mrf=solve_mrf,
    remosaic=remosaic,
    share_colour=share_colour,
    finish=finish,
    refine=refine,
    project=Observation.project,
    demosaic=demosaic,
    to_rgb=to_rgb,
)


def _confine(seen: Observation, estimate: Tensor) -> Tensor:
    return within(estimate, seen.low, seen.high)


def _even_and_confine(seen: Observation, estimate: Tensor) -> Tensor:
    return _confine(seen, evened(seen, estimate))


# The definitions without the last rounding, so that a method gives a float picture that has a gradient.
UNROUNDED = replace(DEFINITIONS, project=_confine, finish=_even_and_confine, refine=refine_in_any_precision)
