"""The MRF: one launch for the pair weights, and one for each step, with one lane a pixel."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from msdec.kernels.cuda.launch import clamp, extent, for_each_pixel, kernel, locate, parts_of, within
from msdec.kernels.cuda.observation import bin_of, interval, nearest_in_core, shift_at
from msdec.reconstruct.mrf import DIRECTIONS, plan_descent, smoothness
from msdec.reconstruct.mrf_params import MrfParams
from msdec.reconstruct.observation import Observation


def descend(seen: Observation, start: Tensor, params: MrfParams) -> Tensor:
    quantiser = seen.quantiser
    plan = plan_descent(quantiser, params)
    parts = parts_of(seen)
    x, ahead, next_ahead = (torch.empty(start.shape, dtype=torch.float32, device=start.device) for _ in range(3))
    weights = torch.empty((*start.shape, len(DIRECTIONS)), dtype=torch.float32, device=start.device)
    pair_constants = smoothness(quantiser, 1, params) / params.huber, float(params.threshold), float(params.alpha)
    arguments = *parts, start.contiguous(), x, ahead, weights, quantiser.step, *map(float, pair_constants)
    for_each_pixel(weigh_kernel, x.shape, *arguments, BLOCK=quantiser.block, DIRECTIONS=DIRECTIONS)

    stiffness = plan.data_stiffness, plan.pair_stiffness
    constants = quantiser.step - 1, *stiffness, params.huber, plan.slope, *plan.knots, *plan.bends
    for momentum in plan.momenta:
        arguments = *parts, x, ahead, next_ahead, weights, *map(float, constants), momentum
        for_each_pixel(step_kernel, x.shape, *arguments, DIRECTIONS=DIRECTIONS)
        ahead, next_ahead = next_ahead, ahead
    return x


@triton.jit
def _centre(
    lows: tl.tensor, highs: tl.tensor, starts: tl.tensor, pixel: tl.tensor, mask: tl.tensor, step: int
) -> tl.tensor:
    """Of a pixel's bin, or for a missing pixel, its start."""
    low, high = interval(lows, highs, pixel, mask)
    first, last = bin_of(low, high, step - 1.0)
    return tl.where(high - low == 255, tl.load(starts + pixel, mask, 0).to(tl.float32), (first + last) / 2)


@kernel
def weigh_kernel(
    lows: tl.tensor,
    highs: tl.tensor,
    extents: tl.tensor,
    starts: tl.tensor,
    xs: tl.tensor,
    aheads: tl.tensor,
    weights: tl.tensor,
    step: int,
    gamma: float,
    threshold: float,
    alpha: float,
    channels: int,
    height: int,
    width: int,
    LANES: tl.constexpr,
    BLOCK: tl.constexpr,
    DIRECTIONS: tl.constexpr,
) -> None:
    """Each pair's γλμν / huber, stored at its upper or left pixel. It is zero for a pair that leaves the picture."""
    plane, pixel, y, x, valid = locate(height, width, LANES)
    rows, columns, subimages = extent(extents, plane // channels)
    guess = tl.load(starts + pixel, valid, 0).to(tl.float32)
    tl.store(xs + pixel, guess, valid)
    tl.store(aheads + pixel, guess, valid)
    centre = _centre(lows, highs, starts, pixel, valid, step)
    for index in tl.static_range(4):
        row, column = y + DIRECTIONS[index][0], x + DIRECTIONS[index][1]
        is_pair = within(y, x, rows, columns) & within(row, column, rows, columns)
        other = _centre(lows, highs, starts, pixel + (row - y) * width + (column - x), is_pair, step)
        apart = tl.abs(shift_at(y, x, step, BLOCK) - shift_at(row, column + BLOCK, step, BLOCK)).to(tl.float32)
        weight = gamma * subimages * 2 / (1 + tl.exp(-alpha * apart))
        if index >= 2:  # a diagonal
            weight *= 0.7071067811865476
        tl.store(
            weights + 4 * pixel + index, tl.where(is_pair & (tl.abs(centre - other) < threshold), weight, 0.0), valid
        )


@kernel
def step_kernel(
    lows: tl.tensor,
    highs: tl.tensor,
    extents: tl.tensor,
    xs: tl.tensor,
    aheads: tl.tensor,
    next_aheads: tl.tensor,
    weights: tl.tensor,
    reach: float,
    data_stiffness: float,
    pair_stiffness: float,
    huber: float,
    slope: float,
    knot0: float,
    knot1: float,
    knot2: float,
    bend0: float,
    bend1: float,
    bend2: float,
    momentum: float,
    channels: int,
    height: int,
    width: int,
    LANES: tl.constexpr,
    DIRECTIONS: tl.constexpr,
) -> None:
    plane, pixel, y, x, _ = locate(height, width, LANES)
    rows, columns, subimages = extent(extents, plane // channels)
    valid = within(y, x, rows, columns)
    ahead = tl.load(aheads + pixel, valid, 0.0)
    low, high = interval(lows, highs, pixel, valid)
    offset = ahead - nearest_in_core(ahead, low, high, reach)
    gradient = slope * offset - bend0 * clamp(offset, -knot0, knot0)
    gradient -= bend1 * clamp(offset, -knot1, knot1) + bend2 * clamp(offset, -knot2, knot2)
    for index in tl.static_range(4):
        for side in tl.static_range(-1, 2, 2):
            row, column = y + side * DIRECTIONS[index][0], x + side * DIRECTIONS[index][1]
            is_pair = valid & within(row, column, rows, columns)
            other = pixel + (row - y) * width + (column - x)
            weight = tl.load(weights + 4 * tl.minimum(pixel, other) + index, is_pair, 0.0)
            gradient += weight * clamp(ahead - tl.load(aheads + other, is_pair, 0.0), -huber, huber)
    moved = ahead - gradient / (data_stiffness + pair_stiffness * subimages)
    tl.store(next_aheads + pixel, moved + momentum * (moved - tl.load(xs + pixel, valid, 0.0)), valid)
    tl.store(xs + pixel, moved, valid)
