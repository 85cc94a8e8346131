"""The decoder's hot operations, as one value that a set of fused kernels can stand in for."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from msdec.format.settings import Quantiser
from msdec.reconstruct.heuristic import Offsets, intersect
from msdec.reconstruct.mrf import descend
from msdec.reconstruct.mrf_params import MrfParams
from msdec.reconstruct.neural.network import Blocks, Refiner
from msdec.reconstruct.observation import Observation
from msdec.reconstruct.wls import Smoothing, smooth


@dataclass(frozen=True)
class Operations:
    """Each has the contract of the PyTorch definition of its name. `smooth` may overwrite its first argument."""

    intersect: Callable[[Observation, Offsets], Tensor]
    smooth: Callable[[Tensor, Tensor, Smoothing], Tensor]
    descend: Callable[[Observation, Tensor, MrfParams], Tensor]
    from_levels: Callable[[Tensor, Quantiser, int], Observation]
    centres: Callable[[Observation], Tensor]
    project: Callable[[Observation, Tensor], Tensor]
    fuse_blocks: Callable[[Refiner], Blocks]


def fuse_blocks(network: Refiner) -> Blocks:
    """The residual blocks of a network whose weights no longer change, for inference."""
    return network.blocks


DEFINITIONS = Operations(
    intersect, smooth, descend, Observation.from_levels, Observation.centres, Observation.project, fuse_blocks
)
