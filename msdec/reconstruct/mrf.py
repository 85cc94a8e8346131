"""The `mrf` method: a differentiable relaxation of the paper's energy (Eq. 20), minimised by Nesterov steps.

    E(x) = Σ_p −log Pr(z_p | x_p)  +  γ Σ_(p,q) λ μ ν huber(x_p − x_q)

The weights depend on the stream and not on x, so the energy is convex and needs no graph cut.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.format.settings import Quantiser
from msdec.reconstruct.extents import inside
from msdec.reconstruct.heuristic import heuristic
from msdec.reconstruct.mrf_params import MrfParams
from msdec.reconstruct.observation import Observation, cores, shift_map, subimage_counts

DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))  # each pair of eight-connected neighbours once
_LAPLACIAN_NORM = 4 + 4 * math.sqrt(2)  # the largest eigenvalue of the grid with weights λ
_RATE = 1.25  # over the gradient's Lipschitz constant; Nesterov steps are stable up to 4/3
_KNOTS = (-1.6, -0.5, 0.9, 3.5)  # where the data term's slope is sampled, in σ beyond the edge of a bin


def mrf_energy(x: Tensor, seen: Observation, params: MrfParams | None = None) -> Tensor:
    """The energy that `mrf` descends, differentiable in `x`.

    Args:
        x: Estimate in grey levels, floating point, shape (B, C, H, W).
        seen: From `msdec.observe`.
        params: By default, the shipped constants for the stream's M.

    Returns:
        One energy per image, in nats, shape (B,).
    """
    params = params or MrfParams.default(seen.quantiser.bits)
    first, last = (edge.to(x.dtype) for edge in seen.bins())
    data = _data_cost(x - (first + last) / 2, (last - first + 1) / 2, params.sigma)
    energy = (data * seen.received).sum((1, 2, 3))
    for direction, weight in zip(DIRECTIONS, pair_weights(seen, heuristic(seen), params), strict=True):
        here, there = _pairs(x, direction)
        cost = F.smooth_l1_loss(here, there, reduction="none", beta=params.huber)
        energy = energy + (weight * cost).sum((1, 2, 3))
    return energy


def _data_cost(offset: Tensor, half_width: Tensor | float, sigma: float) -> Tensor:
    """−log of Eq. 25, less its constant, at `offset` from a bin's centre. A difference of erfs would underflow."""
    distance = offset.abs()
    near = torch.special.log_ndtr((half_width - distance) / sigma)
    far = torch.special.log_ndtr((-half_width - distance) / sigma)
    return -near - torch.log1p(-(far - near).exp())


def _pairs(image: Tensor, direction: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """Views of each pixel that has a neighbour in `direction`, and of that neighbour."""
    height, width = image.shape[-2:]
    dy, dx = direction
    left, right = max(-dx, 0), max(dx, 0)
    return image[..., : height - dy, left : width - right], image[..., dy:, right : width - left]


def shift_weight(shifts: Tensor, direction: tuple[int, int], params: MrfParams) -> Tensor:
    """λν (Eq. 27 and 29) for the `_pairs` of a shift map. ν is doubled, so that it is 1 for equal shifts."""
    here, there = _pairs(shifts.float(), direction)
    return torch.sigmoid(params.alpha * (here - there).abs()) * (2 / math.hypot(*direction))


def smoothness(quantiser: Quantiser, subimages: Any, params: MrfParams) -> Any:
    """γ, which grows with the number of data terms (Section IV-C). `subimages` may be a tensor, as may γ then."""
    return params.gamma * subimages / quantiser.subimages


def pair_weights(seen: Observation, start: Tensor, params: MrfParams) -> list[Tensor]:
    """γλμν (Eq. 26) for the `_pairs` of each direction. In μ, `start` stands in for the centre of a missing pixel."""
    centres = seen.centres().where(seen.received, start)
    if seen.extents is not None:
        centres = centres.where(inside(start, seen.extents), torch.nan)  # which is within no threshold of anything
    shifts = shift_map(seen.quantiser, start)
    gamma = smoothness(seen.quantiser, subimage_counts(seen), params)
    weights = []
    for direction in DIRECTIONS:
        here, there = _pairs(centres, direction)
        weights.append(((here - there).abs() < params.threshold) * (gamma * shift_weight(shifts, direction, params)))
    return weights


@dataclass(frozen=True)
class Descent:
    """The numbers that drive the solver, shared by its definition and its fused twins.

    The data term's slope at u from the centre of a bin is interpolated, as
    `slope·u − Σ bends[i]·clamp(u, −knots[i], knots[i])`, which is far cheaper than two error functions.

    Attributes:
        data_stiffness: The data term's part of the inverse of the rate.
        pair_stiffness: The smoothness term's part, for each subimage received.
    """

    data_stiffness: float
    pair_stiffness: float
    momenta: tuple[float, ...]
    slope: float
    knots: tuple[float, ...]
    bends: tuple[float, ...]

    def rate(self, subimages: Any) -> Any:
        return 1 / (self.data_stiffness + self.pair_stiffness * subimages)


@lru_cache(maxsize=256)
def plan_descent(quantiser: Quantiser, params: MrfParams) -> Descent:
    half_width = quantiser.step / 2
    sigma = params.sigma
    points = np.array([max(half_width + sigma * z, sigma * (index + 1) / 4) for index, z in enumerate(_KNOTS)])
    nudge = sigma * 1e-3
    around = torch.from_numpy(np.stack([points - nudge, points + nudge]))
    slopes = _data_cost(around, half_width, sigma).diff(dim=0)[0].numpy() / (2 * nudge)
    curvatures = np.diff(slopes, prepend=0) / np.diff(points, prepend=0)
    largest_nu = 2 / (1 + math.exp(-params.alpha * quantiser.step))
    return Descent(
        data_stiffness=float(curvatures.max() / _RATE),
        pair_stiffness=smoothness(quantiser, 1, params) * largest_nu * _LAPLACIAN_NORM / params.huber / _RATE,
        momenta=tuple((step + 1) / (step + 4) for step in range(params.steps)),
        slope=float(curvatures[-1]),
        knots=tuple(points[:-1].tolist()),
        bends=tuple(np.diff(curvatures).tolist()),
    )


def descend(seen: Observation, start: Tensor, params: MrfParams) -> Tensor:
    """Take `params.steps` steps from the uint8 picture `start`. Returns float32 (B, C, H, W)."""
    plan = plan_descent(seen.quantiser, params)
    rate = plan.rate(subimage_counts(seen))
    weights = pair_weights(seen, start, params)
    first, last = cores(seen)
    x = ahead = start.float()
    for momentum in plan.momenta:
        offset = ahead - ahead.clamp(first, last)
        gradient = plan.slope * offset
        for knot, bend in zip(plan.knots, plan.bends, strict=True):
            gradient -= bend * offset.clamp(-knot, knot)
        for direction, weight in zip(DIRECTIONS, weights, strict=True):
            pull = torch.sub(*_pairs(ahead, direction)).div_(params.huber).clamp_(-1, 1).mul_(weight)
            here, there = _pairs(gradient, direction)
            here += pull
            there -= pull
        previous = x
        x = ahead - rate * gradient
        ahead = x + momentum * (x - previous)
    return x
