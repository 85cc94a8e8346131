"""A refiner on a GPU: cuDNN's convolutions, between a kernel for their inputs and one for their outputs."""

import copy
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
import torch.nn.functional as F
import triton
import triton.language as tl
from torch import Tensor

from msdec.format.settings import Layout, Quantiser
from msdec.kernels.cuda.launch import clamp, extent, for_each_pixel, kernel, locate, parts_of, within
from msdec.kernels.cuda.observation import bin_of, interval, subimage_at
from msdec.kernels.cuda.residual import add_mixed
from msdec.kernels.cuda.settle import settle
from msdec.kernels.probe import sample_observation
from msdec.kernels.stem import joined_stem
from msdec.reconstruct.interpolate import LEAST_WEIGHT, SHARPENING
from msdec.reconstruct.neural.inputs import OVERSHOOT, colour_unit, sign_of
from msdec.reconstruct.neural.network import Convolution, Refined, Refiner
from msdec.reconstruct.observation import Observation

_ALIGNMENT = 8  # channels; tensor cores want multiples of this
_MOST_DRIFT = 0.25  # grey levels that half precision may move the probe's estimate; others then stay within one


class _Layers(NamedTuple):
    """A network in one precision."""

    stem: Convolution
    network: Refiner
    colours: Convolution | None


_prepared: WeakKeyDictionary[Refiner, dict[Layout | None, _Layers]] = WeakKeyDictionary()


def refine(seen: Observation, network: Refiner, demosaic: bool = False) -> Refined:
    known = _prepared.setdefault(network, {})
    if seen.layout not in known:
        precision = torch.float16 if seen.low.is_cuda and survives_half_precision(network) else torch.float32
        known[seen.layout] = _prepare(network, seen.layout, precision)
    return _run(seen, known[seen.layout], demosaic)


def survives_half_precision(network: Refiner) -> bool:
    """A user's weights might overflow in it, or be more sensitive than ours."""
    shape = network.architecture
    seen = sample_observation(Quantiser(2, shape.block), shape.channels, shape.block**2, network.head.weight.device)
    half, single = (_run(seen, _prepare(network, None, it), False).estimate for it in (torch.float16, torch.float32))
    return bool((half - single).abs().max() <= _MOST_DRIFT)


def _prepare(network: Refiner, layout: Layout | None, precision: torch.dtype) -> _Layers:
    def converted(weight: Tensor, bias: Tensor) -> Convolution:
        return Convolution(weight.to(precision).contiguous(memory_format=torch.channels_last), bias.to(precision))

    weight, bias = joined_stem(network, layout)
    stem = converted(F.pad(weight, (0, 0, 0, 0, 0, -weight.shape[1] % _ALIGNMENT)), bias)
    colours = converted(*network.colour_head(layout)) if network.architecture.demosaics else None
    return _Layers(stem, copy.deepcopy(network).to(precision), colours)


def _run(seen: Observation, layers: _Layers, demosaic: bool) -> Refined:
    quantiser, network = seen.quantiser, layers.network
    block = quantiser.block
    batch, channels, height, width = seen.low.shape
    rows, columns = triton.cdiv(height, block), triton.cdiv(width, block)
    depth = layers.stem.weight.shape[1]
    inputs = layers.stem.weight.new_empty((batch, rows + 2, columns + 2, depth))
    inside = layers.stem.weight.new_empty((batch, 1, rows, columns))
    filled = inside if seen.complete else _filled(seen)  # a whole stream's is never read
    known = *parts_of(seen), filled
    settings = float(quantiser.step), float(sign_of(seen))
    constants = {"BLOCK": block, "COMPLETE": seen.complete}

    arguments = *known, inputs, inside, *settings, quantiser.bits - 3.0, height, width
    for_each_pixel(
        inputs_kernel, (batch, 1, rows + 2, columns + 2), *arguments, PLANES=channels, DEPTH=depth, **constants
    )
    with torch.autocast("cuda" if seen.low.is_cuda else "cpu", enabled=False):  # whatever the caller has set
        features = F.conv2d(inputs.permute(0, 3, 1, 2), *layers.stem).mul_(inside)
        residual: Any
        for residual in network.blocks:
            features = add_mixed(features, residual.gather(features), residual.mix.weight, residual.mix.bias, inside)
        outputs = network.head(features).permute(0, 2, 3, 1).contiguous()
        colours = F.conv2d(features, *layers.colours, padding=1) if demosaic and layers.colours else None
    estimate = torch.empty(seen.low.shape, dtype=torch.float32, device=seen.low.device)
    for_each_pixel(place_kernel, estimate.shape, *known, outputs, estimate, *settings, OVERSHOOT / 2, **constants)
    estimate = settle(estimate, seen, network.architecture.sight)
    if colours is None:
        return Refined(estimate)
    correction = F.pixel_shuffle(colours, 2 * block)[..., : 2 * height, : 2 * width]
    return Refined(estimate, correction.float() * colour_unit(seen))


def _filled(seen: Observation) -> Tensor:
    """The bin centres in whole tiles, after `fill_missing`."""
    block = seen.quantiser.block
    batch, channels, height, width = seen.low.shape
    shape = batch, channels, height + -height % block, width + -width % block
    filled = torch.empty(shape, dtype=torch.float32, device=seen.low.device)
    settings = seen.quantiser.step - 1.0, SHARPENING / (block**2 - 1), LEAST_WEIGHT
    for_each_pixel(fill_kernel, shape, *parts_of(seen), filled, *settings, height, width, BLOCK=block)
    return filled


@triton.jit
def _source(place: tl.tensor, length: tl.tensor, BLOCK: tl.constexpr) -> tl.tensor:
    """Where a line of the whole tiles comes from; see `in_whole_tiles`."""
    return tl.where(place < length, place, tl.where(length > BLOCK, place - BLOCK, length - 1))


@triton.jit
def _in_whole_tiles(
    plane: tl.tensor, y: tl.tensor, x: tl.tensor, height: int, width: int, BLOCK: tl.constexpr
) -> tl.tensor:
    """A pixel's index in a batch whose slots are rounded up to whole tiles."""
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
    """One lane a pixel of the whole tiles. One that has arrived gives weight to itself alone."""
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
    filled: tl.tensor,
    inputs: tl.tensor,
    insides: tl.tensor,
    step: float,
    sign: float,
    extra_bits: float,
    height: int,
    width: int,
    channels: int,
    tall: int,
    wide: int,
    LANES: tl.constexpr,
    PLANES: tl.constexpr,
    DEPTH: tl.constexpr,
    BLOCK: tl.constexpr,
    COMPLETE: tl.constexpr,
) -> None:
    """One lane a tile of the bordered grid: its centres and facts. Beyond a picture, its edge is repeated."""
    picture, tile, row, column, valid = locate(tall, wide, LANES)
    rows, columns, subimages = extent(extents, picture)
    is_inside = within(row - 1, column - 1, tl.cdiv(rows, BLOCK), tl.cdiv(columns, BLOCK))
    mark = insides + (picture * (tall - 2) + row - 1) * (wide - 2) + column - 1
    tl.store(mark, tl.where(is_inside, 1.0, 0.0), within(row - 1, column - 1, tall - 2, wide - 2))
    top = clamp(row - 1, 0, tl.cdiv(rows, BLOCK) - 1) * BLOCK
    left = clamp(column - 1, 0, tl.cdiv(columns, BLOCK) - 1) * BLOCK
    PHASES: tl.constexpr = BLOCK * BLOCK
    values = inputs + tile * DEPTH
    facts = values + 2 * PLANES * PHASES
    for channel in range(PLANES):
        plane = picture * PLANES + channel
        brightness = tl.zeros((LANES,), tl.float32)
        for phase in range(PHASES):
            y, x = top + phase // BLOCK, left + phase % BLOCK
            pixel = (plane * height + _source(y, rows, BLOCK)) * width + _source(x, columns, BLOCK)
            low, high = interval(lows, highs, pixel, valid)
            first, last = bin_of(low, high, step - 1)
            centre = (first + last) / 2
            if not COMPLETE:
                centre = tl.load(filled + _in_whole_tiles(plane, y, x, height, width, BLOCK), valid, 0.0)
            centre = (centre - 127.5) * (2 * sign / step)
            brightness += centre
            received = subimage_at(y, x, BLOCK) < subimages
            tl.store(values + channel * PHASES + phase, centre, valid)
            span = tl.where(received, (high - low + 1) * (2 / step) - 2, 0.0)
            tl.store(values + (PLANES + channel) * PHASES + phase, span, valid)
            tl.store(facts + PLANES + phase, tl.where(received, 0.0, 1.0), valid)
        tl.store(facts + channel, brightness * (step / (256 * PHASES)), valid)
    tl.store(facts + PLANES + PHASES, extra_bits, valid)
    for padding in tl.static_range(2 * PLANES * PHASES + PLANES + PHASES + 1, DEPTH):
        tl.store(values + padding, 0.0, valid)


@kernel
def place_kernel(
    lows: tl.tensor,
    highs: tl.tensor,
    extents: tl.tensor,
    filled: tl.tensor,
    outputs: tl.tensor,
    estimates: tl.tensor,
    step: float,
    sign: float,
    stretch: float,
    channels: int,
    height: int,
    width: int,
    LANES: tl.constexpr,
    BLOCK: tl.constexpr,
    COMPLETE: tl.constexpr,
) -> None:
    """The head's outputs in grey levels."""
    plane, pixel, y, x, valid = locate(height, width, LANES)
    picture = plane // channels
    tile = (picture * tl.cdiv(height, BLOCK) + y // BLOCK) * tl.cdiv(width, BLOCK) + x // BLOCK
    place = ((tile * channels + plane % channels) * BLOCK + y % BLOCK) * BLOCK + x % BLOCK
    output = tl.load(outputs + place, valid, 0.0).to(tl.float32)
    low, high = interval(lows, highs, pixel, valid)
    tanh = 1 - 2 / (1 + tl.exp(2 * tl.minimum(output, 20.0)))
    estimate = (low + high) / 2 + (high - low) * (stretch * sign) * tanh
    if not COMPLETE:
        _, _, subimages = extent(extents, picture)
        guess = tl.load(filled + _in_whole_tiles(plane, y, x, height, width, BLOCK), valid, 0.0)
        estimate = tl.where(subimage_at(y, x, BLOCK) < subimages, estimate, guess + step * sign * output)
    tl.store(estimates + pixel, estimate, valid)
