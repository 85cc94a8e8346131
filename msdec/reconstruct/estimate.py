"""What a solver or a network makes of an observation, before it is projected."""

from typing import NamedTuple

from torch import Tensor


class Estimate(NamedTuple):
    """In grey values, float32.

    Attributes:
        samples: Shape (B, C, H, W), like the observation.
        correction: For demosaicing a mosaic's planes, what to add to the interpolated colours; shape (B, 3, 2·H, 2·W).
    """

    samples: Tensor
    correction: Tensor | None = None
