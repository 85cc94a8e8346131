"""A whole refiner, from intervals to its estimate, without a PyTorch operation in between."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from msdec.encoder.quantise import quantise
from msdec.format.settings import Layout, Quantiser
from msdec.jit import inline, kernel, prefer_wide_vectors, unsigned
from msdec.jit.aligned import aligned_empty, aligned_zeros
from msdec.jit.simd import Lanes, loader, maximum, minimum, store, where
from msdec.kernels.cpu.matrices import LANES
from msdec.kernels.cpu.observation import bin_of, from_levels
from msdec.kernels.cpu.settle import settle
from msdec.kernels.cpu.winograd import Layer, convolve, padded_count, prepare_layer
from msdec.kernels.stem import joined_stem
from msdec.reconstruct.estimate import Estimate
from msdec.reconstruct.interpolate import fill_missing
from msdec.reconstruct.neural.inputs import OVERSHOOT, colour_unit, sign_of
from msdec.reconstruct.neural.network import Network
from msdec.reconstruct.observation import Observation
from msdec.reconstruct.operations import DEFINITIONS

_load = loader(LANES)
_TRIAL_SIDE, _MOST_ERROR = 24, 0.25  # pixels; grey values
_HALF, _MID_GREY = np.float32(0.5), np.float32(127.5)


class _Layers(NamedTuple):
    stem: Layer
    blocks: list[Layer]
    head: Layer
    colours: Layer | None


class _Picture(NamedTuple):
    """One picture in whole cells.

    Attributes:
        low: uint8 of shape (C, H, W); likewise `high`.
        filled: The centres with missing pixels interpolated, float32. Empty if none is missing, or there is a guess.
        guess: The MRF's estimate, float32, without the completed cells. Empty if the network does not follow that.
        arrived: 1 or 0 for each of the network's outputs, by the subimage that it is for; 0 for the rest.
        denoises: As in `Architecture`.
    """

    low: np.ndarray
    high: np.ndarray
    filled: np.ndarray
    guess: np.ndarray
    arrived: np.ndarray
    block: int
    bits: int
    step: np.float32
    sign: np.float32
    denoises: bool


_prepared: WeakKeyDictionary[Network, dict[Layout | None, _Layers | None]] = WeakKeyDictionary()


def refine(seen: Observation, network: Network, guess: Tensor | None, demosaic: bool) -> Estimate:
    known = _prepared.setdefault(network, {})
    if seen.layout not in known:
        layers = _layers(network, seen.layout)
        known[seen.layout] = layers if _is_faithful(layers, network, seen) else None
    # The kernels know a missing pixel by its interval, and so not in a cell that is completed from another phase.
    is_sliver = not seen.complete and min(seen.low.shape[2:]) < seen.quantiser.block
    if (layers_that_serve := known[seen.layout]) and not is_sliver:
        return _refine(layers_that_serve, seen, network, guess, demosaic)
    return DEFINITIONS.refine(seen, network, guess, demosaic)


@torch.no_grad()
def _is_faithful(layers: _Layers, network: Network, like: Observation) -> bool:
    """Try the weights on a slope with some noise. int16 fails those whose large features nearly cancel."""
    quantiser, shape = Quantiser(block=like.quantiser.block), (1, like.low.shape[1], _TRIAL_SIDE, _TRIAL_SIDE)
    pixels = np.linspace(0, 215, _TRIAL_SIDE) + np.random.default_rng(0).uniform(0, 40, shape)
    levels = torch.from_numpy(quantise(pixels.astype(np.uint8), quantiser))
    seen = from_levels(levels, quantiser, quantiser.subimages, like.layout)
    guess, demosaics = (
        torch.from_numpy(pixels).float() if network.architecture.follows_mrf else None,
        layers.colours is not None,
    )
    ours, definition = (
        _refine(layers, seen, network, guess, demosaics),
        DEFINITIONS.refine(seen, network, guess, demosaics),
    )
    errors = [it - right for it, right in zip(ours, definition, strict=True) if it is not None and right is not None]
    return all(it.abs().max() < _MOST_ERROR for it in errors)


def _refine(layers: _Layers, seen: Observation, network: Network, guess: Tensor | None, demosaic: bool) -> Estimate:
    count, _, height, width = seen.low.shape
    estimates = np.empty(seen.low.shape, np.float32)
    corrections = np.empty((count, 3, 2 * height, 2 * width) if demosaic else 0, np.float32)
    for index in range(count):
        picture = _in_whole_cells(seen, guess, index, network.architecture.denoises)
        features = _features(picture, layers)
        _place(picture, convolve(layers.head, features), _lines(picture), estimates[index])
        if demosaic:
            assert layers.colours is not None
            _spread(convolve(layers.colours, features), 2 * picture.block, colour_unit(seen), corrections[index])
    settle(estimates.reshape(-1, height, width), seen, network.architecture.sight)
    return Estimate(torch.from_numpy(estimates), torch.from_numpy(corrections) if demosaic else None)


def _layers(network: Network, layout: Layout | None) -> _Layers:
    return _Layers(
        stem=prepare_layer(*joined_stem(network, layout)),
        blocks=[prepare_layer(*block.parameters()) for block in network.blocks],
        head=prepare_layer(*network.head.parameters()),
        colours=prepare_layer(*network.colour_head(layout)) if network.architecture.demosaics else None,
    )


def _in_whole_cells(seen: Observation, guess: Tensor | None, index: int, denoises: bool) -> _Picture:
    quantiser = seen.quantiser
    block = quantiser.block
    low, high = (_extended(bound.numpy()[index], block) for bound in (seen.low, seen.high))
    filled = guessed = np.empty((0, 0, 0), np.float32)
    if guess is not None:
        guessed = np.ascontiguousarray(guess.numpy()[index])
    elif not seen.complete:
        whole = Observation(torch.from_numpy(low[None]), torch.from_numpy(high[None]), quantiser, seen.subimages)
        filled = fill_missing(whole.centres(), whole)[0].contiguous().numpy()
    phases = [quantiser.subimage_at(y, x) < seen.subimages for y in range(block) for x in range(block)]
    arrived = np.zeros(padded_count(len(low) * block**2 + 1), np.float32)
    arrived[: len(low) * block**2] = phases * len(low)
    step, sign = np.float32(quantiser.step), np.float32(sign_of(seen))
    return _Picture(low, high, filled, guessed, arrived, block, quantiser.bits, step, sign, denoises)


def _lines(picture: _Picture) -> np.ndarray:
    return aligned_zeros(2, picture.low.shape[2])


def _extended(bound: np.ndarray, block: int) -> np.ndarray:
    for axis in (1, 2):
        length = bound.shape[axis]
        if short := -length % block:
            stand_ins = np.arange(short) + length - block if length > block else [length - 1] * short
            bound = np.concatenate([bound, bound.take(stand_ins, axis)], axis)
    return np.ascontiguousarray(bound)


def _features(picture: _Picture, layers: _Layers) -> np.ndarray:
    rows, columns = (length // picture.block for length in picture.low.shape[1:])
    inputs = aligned_empty(rows + 2, columns + 2, len(layers.stem.importances))
    _write_inputs(picture, _lines(picture), inputs)
    features = convolve(layers.stem, inputs, border=1)
    del inputs
    spare = aligned_empty(*features.shape)
    for block in layers.blocks:
        features, spare = convolve(block, features, spare), features
    return features


@kernel
def _write_inputs(picture: _Picture, lines: np.ndarray, inputs: np.ndarray) -> None:
    """The centres, the advice or else the widths, and the other facts. The outermost cells repeat as a border."""
    block = picture.block
    channels = len(picture.low)
    second_at = channels * block**2
    brightness_at, missing_at = 2 * second_at, 2 * second_at + channels
    rows, columns = inputs.shape[0] - 2, inputs.shape[1] - 2
    centres, seconds = lines[0], lines[1]
    share = picture.step / np.float32(256 * block**2)
    for row in range(-1, rows + 1):
        cells = inputs[row + 1]
        cells.fill(0)
        for index in range(channels * block):
            channel, y = divmod(index, block)
            _scale_row(picture, channel, min(max(row, 0), rows - 1) * block + y, centres, seconds)
            for x in range(block):
                phase = unsigned(index * block + x)
                arrived = picture.arrived[phase]
                for column in range(columns):
                    place = np.uint64(column * block + x)
                    cells[column + 1, phase] = centres[place]
                    cells[column + 1, np.uint64(second_at) + phase] = seconds[place] * arrived
                    cells[column + 1, np.uint64(brightness_at + channel)] += centres[place] * share
        for phase in range(block**2):
            if not picture.arrived[phase]:
                cells[:, missing_at + phase] = 1
        cells[:, missing_at + block**2] = picture.bits - 3
        for phase in range(brightness_at):
            cells[0, phase] = cells[1, phase]
            cells[columns + 1, phase] = cells[columns, phase]


@inline
def _scale_row(picture: _Picture, channel: int, y: int, centres: np.ndarray, seconds: np.ndarray) -> None:
    low, high = picture.low[channel, y], picture.high[channel, y]
    unit = np.float32(2) / picture.step
    for x in range(len(low)):
        first, last = bin_of(np.float32(low[x]), np.float32(high[x]), picture.step - np.float32(1))
        centres[x] = ((first + last) * _HALF - _MID_GREY) * (unit * picture.sign)
        seconds[x] = (np.float32(high[x]) - np.float32(low[x]) + np.float32(1)) * unit - np.float32(2)
    if len(picture.guess):
        _extend_row(picture.guess[channel], y, picture.block, seconds)
        for x in range(len(low)):
            least, most = np.float32(low[x]), np.float32(high[x])
            within, centre = min(max(seconds[x], least), most), centres[x]
            centres[x] = (within - _MID_GREY) * (unit * picture.sign) if most - least == 255 else centre
            seconds[x] = (within - (least + most) * _HALF) * (unit * picture.sign)
    if len(picture.filled):
        filled = picture.filled[channel, y]
        for x in range(len(low)):
            centres[x] = (filled[x] - _MID_GREY) * (unit * picture.sign)


@inline
def _extend_row(plane: np.ndarray, y: int, block: int, line: np.ndarray) -> None:
    """Row `y` of the plane as `_extended` would give it."""
    height, width = plane.shape
    source = plane[y if y < height else y - block if height > block else height - 1]
    for x in range(width):
        line[x] = source[x]
    for x in range(width, len(line)):
        line[x] = source[x - block if width > block else width - 1]


@kernel
def _place(picture: _Picture, outputs: np.ndarray, lines: np.ndarray, estimate: np.ndarray) -> None:
    """Turn the head's outputs, which it overwrites, into grey values."""
    prefer_wide_vectors()
    block = picture.block
    channels, height, _ = estimate.shape
    gates = lines[0]
    for row in range(len(outputs)):
        cells = outputs[row]
        for column in range(0 if picture.denoises else len(cells)):
            for index in range(0, cells.shape[1], LANES):
                values = _load(cells[column], index)
                store(cells[column], index, where(_load(picture.arrived, index) > 0, _tanh(values), values))
        for x in range(block if len(picture.guess) else 0):
            for column in range(len(cells)):
                gates[np.uint64(column * block + x)] = cells[column, np.uint64(channels * block**2)]
        for channel in range(channels):
            for y in range(row * block, min((row + 1) * block, height)):
                _take_line(cells, (channel * block + y % block) * block, block, estimate[channel, y])
                _to_grey_values(picture, channel, y, gates, estimate[channel, y])


@inline
def _take_line(cells: np.ndarray, first: int, side: int, line: np.ndarray) -> None:
    """A line of pixels, from `side` channels of each cell."""
    for x in range(side):
        for column in range((len(line) - x + side - 1) // side):
            line[np.uint64(column * side + x)] = cells[column, np.uint64(first + x)]


@inline
def _to_grey_values(picture: _Picture, channel: int, y: int, gates: np.ndarray, line: np.ndarray) -> None:
    low, high = picture.low[channel, y], picture.high[channel, y]
    stride = picture.step * picture.sign
    if len(picture.guess):
        guess = picture.guess[channel, y]
        for x in range(len(line)):
            least, most, output = np.float32(low[x]), np.float32(high[x]), line[x]
            middle, within = (least + most) * _HALF, min(max(guess[x], least), most)
            received = middle + _radius(picture, least, most) * output + gates[x] * (within - middle)
            line[x] = within + stride * output if most - least == 255 else received
    elif len(picture.filled):
        filled = picture.filled[channel, y]
        for x in range(len(line)):
            least, most, output, anchor = np.float32(low[x]), np.float32(high[x]), line[x], filled[x]
            received = (least + most) * _HALF + _radius(picture, least, most) * output
            line[x] = anchor + stride * output if most - least == 255 else received
    else:
        for x in range(len(line)):
            least, most = np.float32(low[x]), np.float32(high[x])
            line[x] = (least + most) * _HALF + _radius(picture, least, most) * line[x]


@inline
def _radius(picture: _Picture, least: np.float32, most: np.float32) -> np.float32:
    span = picture.step - np.float32(1) if picture.denoises else most - least
    return span * (np.float32(OVERSHOOT / 2) * picture.sign)


@inline
def _tanh(values: Lanes) -> Lanes:
    """Lambert's continued fraction at half the argument, and then the doubling formula; good to 10⁻⁶."""
    half = minimum(maximum(values, -8), 8) * 0.5
    square = half * half
    above = half * (135135 + square * (17325 + square * (378 + square)))
    below = 135135 + square * (62370 + square * (3150 + square * 28))
    return 2 * above * below / (above * above + below * below)


@kernel
def _spread(outputs: np.ndarray, side: int, unit: float, correction: np.ndarray) -> None:
    for channel in range(3):
        for y in range(correction.shape[1]):
            line = correction[channel, y]
            _take_line(outputs[y // side], (channel * side + y % side) * side, side, line)
            for x in range(len(line)):
                line[x] *= np.float32(unit)
