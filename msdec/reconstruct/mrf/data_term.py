"""The data term: how unlikely a level is, given the pixel (Eq. 21 and 25)."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_SAMPLES = (-1.6, -0.5, 0.9, 3.5)  # where the slope is exact, in σ beyond the edge of an interval
_LARGEST_SIGMA = 1e6  # by which the data term is nothing; far beyond it, the knots would overflow float32


def data_cost(offset: Tensor, half_width: Tensor | float, sigma: float) -> Tensor:
    """−log of Eq. 25, less its constant, at `offset` from an interval's middle. Plain erfs would underflow."""
    distance = offset.abs()
    near = torch.special.log_ndtr((half_width - distance) / sigma)
    far = torch.special.log_ndtr((-half_width - distance) / sigma)
    return -near - torch.log1p(-(far - near).exp())


class Slope(NamedTuple):
    """The derivative of `data_cost` as a broken line, which is far cheaper than two error functions.

    At u from the middle it is `steepest·u − Σ bends[i]·clamp(u, −knots[i], knots[i])`.
    """

    steepest: float
    knots: tuple[float, ...]
    bends: tuple[float, ...]

    def at(self, offset: Tensor) -> Tensor:
        slope = self.steepest * offset
        for knot, bend in zip(self.knots, self.bends, strict=True):
            slope = slope.sub(offset.clamp(-knot, knot), alpha=bend)
        return slope


@lru_cache(maxsize=256)
def data_slope(step: int, sigma: float) -> Slope:
    """For intervals of Δ = `step`."""
    half_width, sigma = step / 2, min(sigma, _LARGEST_SIGMA)
    points = np.array([max(half_width + sigma * z, sigma * (index + 1) / 4) for index, z in enumerate(_SAMPLES)])
    nudge = sigma * 1e-3
    around = torch.from_numpy(np.stack([points - nudge, points + nudge]))
    slopes = data_cost(around, half_width, sigma).diff(dim=0)[0].numpy() / (2 * nudge)
    curvatures = np.diff(slopes, prepend=0) / np.diff(points, prepend=0)
    return Slope(float(curvatures[-1]), tuple(points[:-1].tolist()), tuple(np.diff(curvatures).tolist()))
