"""The fused MRF step, one lane a pixel and one launch a step."""

import torch
import torch.nn.functional as F
import triton
import triton.language as tl
from torch import Tensor

from msdec.kernels.cuda.launch import launch
from msdec.reconstruct.mrf import DIRECTIONS, pair_weights, plan_descent
from msdec.reconstruct.mrf_params import MrfParams
from msdec.reconstruct.observation import Observation, cores


def descend(seen: Observation, start: Tensor, params: MrfParams) -> Tensor:
    plan, (first, last) = plan_descent(seen.quantiser, seen.subimages, params), cores(seen)
    # Each pair's weight is stored at its upper or left pixel. It is zero for a pair that leaves the picture, so the
    # kernel needs no rows or columns: only to stay inside the batch.
    pairs = zip(DIRECTIONS, pair_weights(seen, start, params), strict=True)
    weights = torch.stack([F.pad(weight, (max(-dx, 0), max(dx, 0), 0, dy)) for (dy, dx), weight in pairs], -1)
    x = start.contiguous().float()
    ahead, next_ahead = x.clone(), torch.empty_like(x)
    fixed = (
        first.contiguous(),
        last.contiguous(),
        weights.contiguous(),
        plan.rate,
        float(params.huber),
        plan.slope,
        *plan.knots,
        *plan.bends,
    )
    for momentum in plan.momenta:
        launch(step_kernel, x.numel(), 512, x, ahead, next_ahead, *fixed, momentum, x.shape[-1], DIRECTIONS=DIRECTIONS)
        ahead, next_ahead = next_ahead, ahead
    return x


@triton.jit
def _clamp(value: tl.tensor, bound: float) -> tl.tensor:
    return tl.maximum(tl.minimum(value, bound), -bound)


@triton.jit
def step_kernel(
    xs: tl.tensor,
    aheads: tl.tensor,
    next_aheads: tl.tensor,
    firsts: tl.tensor,
    lasts: tl.tensor,
    weights: tl.tensor,
    rate: float,
    huber: float,
    slope: float,
    knot0: float,
    knot1: float,
    knot2: float,
    bend0: float,
    bend1: float,
    bend2: float,
    momentum: float,
    width: int,
    count: int,
    LANES: tl.constexpr,
    DIRECTIONS: tl.constexpr,
) -> None:
    pixel = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    valid = pixel < count
    ahead = tl.load(aheads + pixel, valid, 0.0)
    offset = ahead - tl.maximum(
        tl.minimum(ahead, tl.load(lasts + pixel, valid, 0.0)), tl.load(firsts + pixel, valid, 0.0)
    )
    gradient = (
        slope * offset - bend0 * _clamp(offset, knot0) - bend1 * _clamp(offset, knot1) - bend2 * _clamp(offset, knot2)
    )
    pull = tl.zeros((LANES,), tl.float32)
    for index in tl.static_range(4):
        apart = DIRECTIONS[index][0] * width + DIRECTIONS[index][1]
        after, before = valid & (pixel + apart < count), valid & (pixel >= apart)
        pull += tl.load(weights + 4 * pixel + index, after, 0.0) * _clamp(
            ahead - tl.load(aheads + pixel + apart, after, 0.0), huber
        )
        other = pixel - apart
        pull += tl.load(weights + 4 * other + index, before, 0.0) * _clamp(
            ahead - tl.load(aheads + other, before, 0.0), huber
        )
    moved = ahead - rate * (gradient + pull / huber)
    tl.store(next_aheads + pixel, moved + momentum * (moved - tl.load(xs + pixel, valid, 0.0)), valid)
    tl.store(xs + pixel, moved, valid)
