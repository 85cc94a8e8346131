"""The two ends of a refiner: from intervals to its inputs, and from its outputs to grey values."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from msdec.kernels.cuda.launch import WARPS, clamp, extent, for_each_pixel, kernel, locate, parts_of, start, within
from msdec.kernels.cuda.observation import bin_of, interval, subimage_at
from msdec.reconstruct.interpolate import LEAST_WEIGHT, SHARPENING
from msdec.reconstruct.neural.inputs import OVERSHOOT, sign_of
from msdec.reconstruct.observation import Observation

_SAMPLES_PER_PROGRAM = 512


class Known(NamedTuple):
    """What both ends read.

    Attributes:
        arguments: The lows, the highs and the extents; the guess, or else the filled centres; Δ; and the sign.
    """

    arguments: tuple
    constants: dict[str, int]
    shape: torch.Size
    bits: int


def known_of(seen: Observation, guess: Tensor | None) -> Known:
    fills = guess is None and not seen.complete
    extra = _filled(seen) if fills else seen.low if guess is None else guess.contiguous()  # `low` is never read as that
    arguments = *parts_of(seen), extra, float(seen.quantiser.step), float(sign_of(seen))
    constants = {"BLOCK": seen.quantiser.block, "FILLS": fills, "FOLLOWS": guess is not None}
    return Known(arguments, constants, seen.low.shape, seen.quantiser.bits)


def network_inputs(known: Known, like: Tensor) -> tuple[Tensor, Tensor]:
    """For the stem's weights `like`: its inputs, shape (B, rows + 2, columns + 2, depth), and the cells inside."""
    batch, channels, height, width = known.shape
    block, depth = known.constants["BLOCK"], like.shape[1]
    rows, columns = triton.cdiv(height, block), triton.cdiv(width, block)
    inputs, inside = like.new_empty((batch, rows + 2, columns + 2, depth)), like.new_empty((batch, 1, rows, columns))
    samples, facts = (triton.next_power_of_2(it) for it in (channels * block**2, depth - 2 * channels * block**2))
    cells = _SAMPLES_PER_PROGRAM // samples
    sizes = {"PLANES": channels, "DEPTH": depth, "CELLS": cells, "SAMPLES": samples, "FACTS": facts}
    arguments = *known.arguments, inputs, inside, known.bits - 3.0, height, width
    programs = batch * triton.cdiv((rows + 2) * (columns + 2), cells)
    start(inputs_kernel, programs, *arguments, **sizes, **known.constants, num_warps=WARPS)
    return inputs, inside


def estimate_from(known: Known, outputs: Tensor, denoises: bool) -> Tensor:
    """`outputs` are the head's, with their channels last."""
    estimate = torch.empty(known.shape, dtype=torch.float32, device=outputs.device)
    arguments = *known.arguments, outputs, estimate, OVERSHOOT / 2
    for_each_pixel(place_kernel, known.shape, *arguments, **known.constants, DENOISES=denoises)
    return estimate


def _filled(seen: Observation) -> Tensor:
    """The centres in whole cells, after `fill_missing`."""
    block = seen.quantiser.block
    batch, channels, height, width = seen.low.shape
    shape = batch, channels, height + -height % block, width + -width % block
    filled = torch.empty(shape, dtype=torch.float32, device=seen.low.device)
    settings = seen.quantiser.step - 1.0, SHARPENING / (block**2 - 1), LEAST_WEIGHT
    for_each_pixel(fill_kernel, shape, *parts_of(seen), filled, *settings, height, width, BLOCK=block)
    return filled


@triton.jit
def _source(place: tl.tensor, length: tl.tensor, BLOCK: tl.constexpr) -> tl.tensor:
    """Where a line of the whole cells comes from; see `inputs._extended`."""
    return tl.where(place < length, place, tl.where(length > BLOCK, place - BLOCK, length - 1))


@triton.jit
def _in_whole_cells(
    plane: tl.tensor, y: tl.tensor, x: tl.tensor, height: int, width: int, BLOCK: tl.constexpr
) -> tl.tensor:
    """A pixel's index in a batch whose slots are rounded up to whole cells."""
    return (plane * (tl.cdiv(height, BLOCK) * BLOCK) + y) * (tl.cdiv(width, BLOCK) * BLOCK) + x


@kernel
def fill_kernel(
    lows: tl.tensor,
    highs: tl.tensor,
    extents: tl.tensor,
    filled: tl.tensor,
    reach: float,
    sharpening: float,
    least_weight: float,
    height: int,
    width: int,
    channels: int,
    tall: int,
    wide: int,
    LANES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """One lane a pixel of the whole cells. One that has arrived gives weight to itself alone."""
    plane, place, y, x, valid = locate(tall, wide, LANES)
    rows, columns, subimages = extent(extents, plane // channels)
    sharpness = 1 + sharpening * (subimages - 1)
    is_missing = subimage_at(y, x, BLOCK) >= subimages
    total = tl.zeros((LANES,), tl.float32)
    weights = total
    SIDE: tl.constexpr = 2 * BLOCK - 1
    for tap in range(SIDE * SIDE):
        row, column = y + tap // SIDE - (BLOCK - 1), x + tap % SIDE - (BLOCK - 1)
        counts = within(row, column, tl.cdiv(rows, BLOCK) * BLOCK, tl.cdiv(columns, BLOCK) * BLOCK)
        counts &= (subimage_at(row, column, BLOCK) < subimages) & (is_missing | ((row == y) & (column == x)))
        pixel = (plane * height + _source(row, rows, BLOCK)) * width + _source(column, columns, BLOCK)
        low, high = interval(lows, highs, pixel, counts)
        first, last = bin_of(low, high, reach)
        nearness = (1 - tl.abs(row - y) / BLOCK) * (1 - tl.abs(column - x) / BLOCK)
        weight = tl.where(counts, tl.exp(sharpness * tl.log(nearness)), 0.0)
        total += weight * (first + last) / 2
        weights += weight
    tl.store(filled + place, total / tl.maximum(weights, least_weight), valid)


@kernel
def inputs_kernel(
    lows: tl.tensor,
    highs: tl.tensor,
    extents: tl.tensor,
    extras: tl.tensor,
    step: float,
    sign: float,
    inputs: tl.tensor,
    insides: tl.tensor,
    extra_bits: float,
    height: int,
    width: int,
    PLANES: tl.constexpr,
    DEPTH: tl.constexpr,
    CELLS: tl.constexpr,
    SAMPLES: tl.constexpr,
    FACTS: tl.constexpr,
    BLOCK: tl.constexpr,
    FILLS: tl.constexpr,
    FOLLOWS: tl.constexpr,
) -> None:
    """One lane a sample of a cell of the bordered grid, so that its stores adjoin. A picture's edge is repeated."""
    PHASES: tl.constexpr = BLOCK * BLOCK
    tall, wide = tl.cdiv(height, BLOCK) + 2, tl.cdiv(width, BLOCK) + 2
    picture, cell, row, column, valid = locate(tall, wide, CELLS)
    rows, columns, subimages = extent(extents, picture)
    is_inside = within(row - 1, column - 1, tl.cdiv(rows, BLOCK), tl.cdiv(columns, BLOCK))
    mark = insides + (picture * (tall - 2) + row - 1) * (wide - 2) + column - 1
    tl.store(mark, tl.where(is_inside, 1.0, 0.0), within(row - 1, column - 1, tall - 2, wide - 2))

    sample = tl.arange(0, SAMPLES)[None, :]
    plane, is_sample = picture * PLANES + sample // PHASES, valid[:, None] & (sample < PLANES * PHASES)
    y = clamp(row - 1, 0, tl.cdiv(rows, BLOCK) - 1)[:, None] * BLOCK + sample % PHASES // BLOCK
    x = clamp(column - 1, 0, tl.cdiv(columns, BLOCK) - 1)[:, None] * BLOCK + sample % BLOCK
    pixel = (plane * height + _source(y, rows, BLOCK)) * width + _source(x, columns, BLOCK)
    low, high = interval(lows, highs, pixel, is_sample)
    first, last = bin_of(low, high, step - 1)
    centre, second = (first + last) / 2, (high - low + 1) * (2 / step) - 2
    received = subimage_at(sample % PHASES // BLOCK, sample % BLOCK, BLOCK) < subimages
    if FILLS:
        centre = tl.load(extras + _in_whole_cells(plane, y, x, height, width, BLOCK), is_sample, 0.0)
    if FOLLOWS:
        guess = clamp(tl.load(extras + pixel, is_sample, 0.0), low, high)
        centre, second = tl.where(received, centre, guess), (guess - (low + high) / 2) * (2 * sign / step)
    centre = (centre - 127.5) * (2 * sign / step)
    values = inputs + cell[:, None] * DEPTH
    tl.store(values + sample, centre, is_sample)
    tl.store(values + PLANES * PHASES + sample, tl.where(received, second, 0.0), is_sample)

    fact = tl.arange(0, FACTS)[None, :]
    phase = fact - PLANES
    is_missing = (phase >= 0) & (phase < PHASES) & (subimage_at(phase // BLOCK, phase % BLOCK, BLOCK) >= subimages)
    facts = tl.where(phase == PHASES, extra_bits, tl.where(is_missing, 1.0, 0.0)) + tl.zeros((CELLS, 1), tl.float32)
    for channel in tl.static_range(PLANES):
        total = tl.sum(tl.where(sample // PHASES == channel, centre, 0.0), 1, keep_dims=True)
        facts = tl.where(fact == channel, total * (step / (256 * PHASES)), facts)
    tl.store(values + 2 * PLANES * PHASES + fact, facts, valid[:, None] & (fact < DEPTH - 2 * PLANES * PHASES))


@kernel
def place_kernel(
    lows: tl.tensor,
    highs: tl.tensor,
    extents: tl.tensor,
    extras: tl.tensor,
    step: float,
    sign: float,
    outputs: tl.tensor,
    estimates: tl.tensor,
    stretch: float,
    channels: int,
    height: int,
    width: int,
    LANES: tl.constexpr,
    BLOCK: tl.constexpr,
    FILLS: tl.constexpr,
    FOLLOWS: tl.constexpr,
    DENOISES: tl.constexpr,
) -> None:
    plane, pixel, y, x, valid = locate(height, width, LANES)
    picture, samples = plane // channels, channels * BLOCK * BLOCK
    rows, columns, _ = extent(extents, picture)
    cell = (picture * tl.cdiv(height, BLOCK) + y // BLOCK) * tl.cdiv(width, BLOCK) + x // BLOCK
    outputs += cell * (samples + FOLLOWS)
    output = tl.load(outputs + (plane % channels * BLOCK + y % BLOCK) * BLOCK + x % BLOCK, valid, 0.0).to(tl.float32)
    low, high = interval(lows, highs, pixel, valid)
    if DENOISES:
        estimate = (low + high) / 2 + (step - 1) * (stretch * sign) * output
    else:
        tanh = 1 - 2 / (1 + tl.exp(2 * tl.minimum(output, 20.0)))
        estimate = (low + high) / 2 + (high - low) * (stretch * sign) * tanh
    if FILLS:
        anchor = tl.load(extras + _in_whole_cells(plane, y, x, height, width, BLOCK), valid, 0.0)
    if FOLLOWS:
        anchor = clamp(tl.load(extras + pixel, within(y, x, rows, columns), 0.0), low, high)
        estimate += tl.load(outputs + samples, valid, 0.0).to(tl.float32) * (anchor - (low + high) / 2)
    if FILLS or FOLLOWS:
        estimate = tl.where(high - low == 255, anchor + step * sign * output, estimate)
    tl.store(estimates + pixel, estimate, valid)
