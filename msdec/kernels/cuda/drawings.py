"""Where a picture is drawn, one lane a tile: the kinds are counted across, and then down."""

import torch
import triton.language as tl
from torch import Tensor

from msdec.kernels.cuda.launch import clamp, for_each_pixel, kernel, locate, within
from msdec.kernels.cuda.observation import interval, nearest_within
from msdec.kernels.cuda.settle import tile_bounds
from msdec.reconstruct.drawings import DOUBT, EDGE_SOFTS, RADIUS, SOFT_WEIGHT, STEEPNESS, Shares
from msdec.reconstruct.observation import Observation


def drawn(seen: Observation, shares: Shares) -> Tensor:
    lows, highs = tile_bounds(seen)
    batch, channels, rows, columns = lows.shape
    counts = lows.new_empty((batch, rows, columns, 4), dtype=torch.int32)  # repeats, softs, hards, widest gap
    weights = lows.new_empty((batch, 1, rows, columns), dtype=torch.float32)
    for_each_pixel(across_kernel, weights.shape, lows, highs, counts, channels, seen.quantiser.step, RADIUS)
    constants = (
        float(SOFT_WEIGHT),
        float(STEEPNESS),
        float(DOUBT * channels),
        EDGE_SOFTS * channels,
        seen.quantiser.step,
    )
    for_each_pixel(down_kernel, weights.shape, counts, weights, *constants, *map(float, shares), RADIUS)
    return weights


def blend(seen: Observation, estimate: Tensor, other: Tensor, weights: Tensor) -> Tensor:
    result = torch.empty(estimate.shape, dtype=torch.uint8, device=estimate.device)
    tensors = (it.contiguous() for it in (seen.low, seen.high, estimate, other, weights))
    for_each_pixel(blend_kernel, result.shape, *tensors, result, BLOCK=seen.quantiser.block)
    return result


@kernel
def across_kernel(
    lows: tl.tensor,
    highs: tl.tensor,
    counts: tl.tensor,
    planes: int,
    step: int,
    radius: int,
    channels: int,
    height: int,
    width: int,
    LANES: tl.constexpr,
) -> None:
    picture, tile, y, x, valid = locate(height, width, LANES)
    repeats = tl.zeros((LANES,), tl.int32)
    softs, hards, widest = repeats, repeats, repeats
    for plane in range(planes):
        row = ((picture * planes + plane) * height + y) * width
        low_before = tl.zeros((LANES,), tl.int32)
        was_flat = low_before > 0
        for offset in range(2 * radius + 2):  # the first is only the neighbour of the second
            column = x + offset - radius - 1
            is_there = within(y, column, height, width)
            low = tl.load(lows + row + column, is_there, 0).to(tl.int32)
            gap = low - tl.load(highs + row + column, is_there, 255).to(tl.int32)
            is_flat = (gap <= 0) & (gap > -255)
            is_counted = tl.minimum(offset, 1)
            repeats += (is_flat & was_flat & (low == low_before)).to(tl.int32)
            is_soft = (is_flat & was_flat & (low != low_before)) | ((gap > 0) & (gap <= step // 4))
            softs += is_soft.to(tl.int32) * is_counted
            hards += (gap > step).to(tl.int32) * is_counted
            widest = tl.where(column == x, tl.maximum(widest, gap), widest)
            low_before, was_flat = low, is_flat
    tl.store(counts + 4 * tile, repeats, valid)
    tl.store(counts + 4 * tile + 1, softs, valid)
    tl.store(counts + 4 * tile + 2, hards, valid)
    tl.store(counts + 4 * tile + 3, widest, valid)


@kernel
def down_kernel(
    counts: tl.tensor,
    weights: tl.tensor,
    soft_weight: float,
    steepness: float,
    doubt: float,
    edge_softs: int,
    step: int,
    texture: float,
    plain: float,
    drawing: float,
    radius: int,
    channels: int,
    height: int,
    width: int,
    LANES: tl.constexpr,
) -> None:
    _, tile, y, x, valid = locate(height, width, LANES)
    repeats = tl.zeros((LANES,), tl.int32)
    softs, hards = repeats, repeats
    for offset in range(2 * radius + 1):
        own, is_there = counts + 4 * (tile + (offset - radius) * width), within(y + offset - radius, x, height, width)
        repeats += tl.load(own, is_there, 0)
        softs += tl.load(own + 1, is_there, 0)
        hards += tl.load(own + 2, is_there, 0)
    evidence = tl.minimum(repeats, hards).to(tl.float32)
    ratio = steepness * (evidence - softs.to(tl.float32) * soft_weight) / (evidence + doubt)
    widest = tl.load(counts + 4 * tile + 3, valid, 0)
    is_plain = (widest > step) | ((widest == 0) & (softs > edge_softs))
    least = tl.where(is_plain, plain, tl.where(widest > 0, texture, 0.0))
    tl.store(weights + tile, least + clamp(ratio, 0.0, 1.0) * (drawing - least), valid)


@kernel
def blend_kernel(
    lows: tl.tensor,
    highs: tl.tensor,
    estimates: tl.tensor,
    others: tl.tensor,
    weights: tl.tensor,
    results: tl.tensor,
    channels: int,
    height: int,
    width: int,
    LANES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """One lane a pixel."""
    plane, pixel, y, x, valid = locate(height, width, LANES)
    tile = (plane // channels * tl.cdiv(height, BLOCK) + y // BLOCK) * tl.cdiv(width, BLOCK) + x // BLOCK
    estimate, other = tl.load(estimates + pixel, valid, 0.0), tl.load(others + pixel, valid, 0).to(tl.float32)
    value = estimate + tl.load(weights + tile, valid, 0.0) * (other - estimate)
    low, high = interval(lows, highs, pixel, valid)
    tl.store(results + pixel, nearest_within(value, low, high), valid)
