"""The decoder's hot operations, as one value that a set of fused kernels can stand in for."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from msdec.decoder.heuristic import Offsets, intersect
from msdec.decoder.mrf import descend
from msdec.decoder.mrf_params import MrfParams
from msdec.decoder.observation import Observation
from msdec.decoder.wls import Smoothing, smooth
from msdec.format.settings import Quantiser


@dataclass(frozen=True)
class Operations:
    """Each has the contract of the PyTorch definition of its name. `smooth` may overwrite its first argument."""

    intersect: Callable[[Observation, Offsets], Tensor]
    smooth: Callable[[Tensor, Tensor, Smoothing], Tensor]
    descend: Callable[[Observation, Tensor, MrfParams], Tensor]
    from_levels: Callable[[Tensor, Quantiser, int], Observation]
    centres: Callable[[Observation], Tensor]
    project: Callable[[Observation, Tensor], Tensor]


DEFINITIONS = Operations(intersect, smooth, descend, Observation.from_levels, Observation.centres, Observation.project)
