"""The `ans` decoder: one program for each stripe, and one launch for a batch. The twin of `entropy.ans.definition`.

A program takes up to 32 samples of a row at a time. It reads their taps from the batch's levels, runs the network on
the tensor cores, and lets each rANS state decode its sample. Half precision holds every input and weight exactly, and
the sums are exact in float32. Each access is masked by the stripe's size or the part's end, whatever the bytes say.
"""

import math
from functools import cache

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from msdec.entropy.ans import model as spec
from msdec.entropy.ans.stripes import LEAST_STATE, MOST_LANES, STATE_BYTES
from msdec.format.header import Header, quantiser_of
from msdec.format.settings import ANS_BITS, Layout, Overflow
from msdec.kernels import payloads as table
from msdec.kernels.cuda.launch import clamp, kernel, start, within

_BLOCK, _HIDDEN, _RANKS = tl.constexpr(MOST_LANES), tl.constexpr(spec.HIDDEN), tl.constexpr(spec.RANKS)
_PASSES, _STEPS, _PERIOD = tl.constexpr(spec.PASSES), tl.constexpr(spec.PASSES_PER_SUBIMAGE), tl.constexpr(spec.PERIOD)
_DIFFERENCES, _MOST_DIFFERENCE = tl.constexpr(spec.DIFFERENCES), tl.constexpr(spec.MOST_DIFFERENCE)
_MOST_BRIGHTNESS, _MOST_ACTIVATION = tl.constexpr(spec.MOST_BRIGHTNESS), tl.constexpr(spec.MOST_ACTIVATION)
_FIRST_SHIFT, _SECOND_SHIFT = tl.constexpr(spec.FIRST_SHIFT), tl.constexpr(spec.SECOND_SHIFT)
_MEAN_SHIFT, _SCALE_SHIFT = tl.constexpr(spec.MEAN_SHIFT), tl.constexpr(spec.SCALE_SHIFT)
_TICK_BITS, _LEANS, _SCALES = tl.constexpr(spec.TICK_BITS), tl.constexpr(spec.LEANS), tl.constexpr(spec.SCALES)
_CONTEXTS, _FAMILIES, _PRECISION = (
    tl.constexpr(spec.CONTEXTS),
    tl.constexpr(spec.FAMILIES),
    tl.constexpr(spec.PRECISION),
)
_LEAST_STATE, _STATE_BYTES = tl.constexpr(LEAST_STATE), tl.constexpr(STATE_BYTES)
_PICTURE, _TOP, _HEIGHT, _WIDTH = map(tl.constexpr, (table.PICTURE, table.TOP, table.HEIGHT, table.WIDTH))
_LANES, _PITCH, _SUBIMAGES, _PARTS = map(tl.constexpr, (table.LANES, table.PITCH, table.SUBIMAGES, table.PARTS))
_COLUMNS = tl.constexpr(table.COLUMNS)

_INPUTS = tl.constexpr(32)  # the network's, padded
_WEIGHTS = tl.constexpr((_INPUTS + 2 * _HIDDEN) * _HIDDEN)  # for each slab: a pass of a plane
# A slab's places, each a row of 32: the channel, row and column of its taps; of their first and second anchors; the
# same for the two sides of its pairs, and for its own first sample; and its biases. All are in pixels of the picture,
# from the sample's cell.
_TAP, _NEAREST, _OTHER, _FIRST_OF_PAIRS, _SECOND_OF_PAIRS, _OWN, _BIASES, _PLACES = map(tl.constexpr, range(0, 24, 3))
_PAIRS, _PEER_PAIRS = tl.constexpr(spec.PAIRS), tl.constexpr(spec.PEER_PAIRS)
_PLAIN_CONTEXTS, _FAMILIES_PER_STYLE = tl.constexpr(spec.PLAIN_CONTEXTS), tl.constexpr(spec.FAMILIES_PER_STYLE)
_REPEAT_SCALES, _REPEAT_LEANS = tl.constexpr(spec.REPEAT_SCALES), tl.constexpr(spec.REPEAT_LEANS)
_SLOT_MASK = tl.constexpr((1 << spec.PRECISION) - 1)
_ABSENT = tl.constexpr(-1)


def decode_payloads(header: Header, stripes: Tensor, data: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """See `DecodePayloads`."""
    quantiser, device = quantiser_of(header), stripes.device
    places, weights, starts = _model_on(device, header.table, header.layout, header.bits)
    zeros = torch.zeros(math.prod(shape) + shape[0], dtype=torch.uint8, device=device)
    levels, faults = zeros[: -shape[0]].view(shape), zeros[-shape[0] :]
    states = torch.empty((len(stripes), MOST_LANES), dtype=torch.int64, device=device)
    settings = len(header.layout.planes), 2 if header.layout.is_bayer else 1, header.bits, quantiser.top
    rules = int(header.overflow is Overflow.WRAP), int(header.overflow is Overflow.SUBTRACT)
    tensors = levels, faults, states, stripes, data, places, weights, starts
    start(decode_kernel, len(stripes), *tensors, *shape[1:], *settings, *rules, num_warps=8, num_stages=1)
    return levels, faults


@cache
def _model_on(device: torch.device, number: int, layout: Layout, bits: int) -> tuple[Tensor, Tensor, Tensor]:
    networks = spec.networks_for(number, layout)
    weights = np.zeros((*networks.first.shape[:3], _INPUTS.value + 2 * spec.HIDDEN, spec.HIDDEN), np.float16)
    weights[..., : spec.INPUTS, :] = networks.first.mT
    weights[..., _INPUTS.value : -spec.HIDDEN, :] = networks.second.mT
    weights[..., -spec.HIDDEN :, :2] = networks.last.mT
    arrays = _places(networks, layout, bits), weights, spec.starts_of(number)
    places, packed, starts = (torch.from_numpy(array).to(device) for array in arrays)
    return places, packed, starts


def _places(networks: spec.Networks, layout: Layout, bits: int) -> np.ndarray:
    origins = np.array([(channel, rows.start or 0, columns.start or 0) for channel, rows, columns in layout.planes])
    own_plane = np.arange(len(origins))[:, None, None]
    offsets = networks.taps[..., 1:]
    # The input after the differences is the brightness, which needs the anchor of the slab's own plane.
    sources = networks.taps[..., : spec.INPUTS, 0].copy()
    sources[..., spec.DIFFERENCES :] = own_plane
    places = np.zeros((*sources.shape[:3], _PLACES.value, _INPUTS.value), np.int32)

    def put(row: tl.constexpr, planes: np.ndarray, in_plane: np.ndarray | int) -> None:
        pixels = (spec.CORNERS[:, None] + in_plane) * (2 if layout.is_bayer else 1)
        located = origins[planes] + np.insert(pixels, 0, 0, axis=-1)
        places[..., row.value : row.value + 3, : located.shape[-2]] = located.mT

    put(_TAP, sources, offsets[..., : spec.INPUTS, :])
    put(_NEAREST, sources, offsets[..., spec.DIFFERENCES, None, :])
    put(_OTHER, sources, offsets[..., spec.DIFFERENCES + 1, None, :])
    for row, first in ((_FIRST_OF_PAIRS, spec.FIRST_OF_PAIRS), (_SECOND_OF_PAIRS, spec.SECOND_OF_PAIRS)):
        side = networks.taps[..., first : first + spec.PAIRS, :]
        put(row, side[..., 0], side[..., 1:])
    put(_OWN, own_plane, 0)
    biases = networks.first_bias[..., bits - ANS_BITS.start, :], networks.second_bias, networks.last_bias
    for row, bias in enumerate(biases, _BIASES.value):
        places[..., row, : bias.shape[-1]] = bias
    return places


@kernel
def decode_kernel(
    levels: tl.tensor,
    faults: tl.tensor,
    states: tl.tensor,
    stripes: tl.tensor,
    data: tl.tensor,
    places: tl.tensor,
    weights: tl.tensor,
    starts: tl.tensor,
    channels: int,
    slot_height: int,
    slot_width: int,
    planes: int,
    spacing: int,
    bits: int,
    top: int,
    wraps: int,
    flips: int,
) -> None:
    stripe = stripes + tl.program_id(0) * _COLUMNS
    states += tl.program_id(0) * _BLOCK
    picture, lanes, subimages = tl.load(stripe + _PICTURE), tl.load(stripe + _LANES), tl.load(stripe + _SUBIMAGES)
    levels += (picture.to(tl.int64) * channels * slot_height + tl.load(stripe + _TOP)) * slot_width
    height, width = tl.load(stripe + _HEIGHT), tl.load(stripe + _WIDTH)
    channel_size = tl.cast(slot_height, tl.int64) * slot_width
    canvas = levels, channel_size, slot_width, height, width
    quantiser = bits, top, wraps, flips
    step, pitch = spacing * _PERIOD, tl.load(stripe + _PITCH)
    fault = (subimages < 0).to(tl.int32)
    has_states = fault * 0
    for subimage in range(subimages):
        part = stripe + _PARTS + 3 * subimage
        place, end = tl.load(part), tl.load(part + 1)
        is_stored = end - place == tl.load(part + 2)
        family = fault * 0
        if not is_stored:
            family, place, malformed = _begin_part(data, place, end, states, lanes, has_states)
            fault |= malformed
            has_states |= 1
        for turn in range(planes * _STEPS):
            slab = (
                (family // _FAMILIES_PER_STYLE * planes + turn % planes) * _PASSES + subimage * _STEPS + turn // planes
            )
            own = places + slab * _PLACES * _INPUTS
            channel, first_y, first_x = _place_of(own, _OWN, 0)
            rows, columns = (height - first_y + step - 1) // step, (width - first_x + step - 1) // step
            for row in range(rows):
                for left in range(0, columns, _BLOCK):
                    count = tl.minimum(columns - left, _BLOCK)
                    index = tl.arange(0, _BLOCK)
                    y, x = row * step, (left + index) * step
                    if is_stored:
                        level = tl.load(data + place + index, (index < count) & (place + index < end), 0).to(tl.int32)
                        fault |= tl.max((level > top).to(tl.int32))
                        place += count
                    else:
                        inputs, anchor = _inputs(canvas, quantiser, own, y, x)
                        centre, side, context = _predict(inputs, anchor, weights + slab * _WEIGHTS, own, quantiser)
                        context = _with_repeats(canvas, quantiser, own, y, x, centre, side, context)
                        bounds = starts + (family * _CONTEXTS + context) * (_RANKS + 1)
                        lane = (row * pitch + left + index) % lanes
                        rank, place = _read_ranks(bounds, states + lane, lanes, count, data, place, end)
                        fault |= tl.max((rank > top).to(tl.int32))
                        level = _level_of(rank, centre, side, quantiser)
                    target = levels + channel * channel_size + (y + first_y) * slot_width + x + first_x
                    tl.store(target, clamp(level, 0, top).to(tl.uint8), index < count)
                    tl.debug_barrier()  # the next block reads these
        fault |= (place != end).to(tl.int32)
    tl.store(faults + picture, 1, fault != 0)


@triton.jit
def _begin_part(
    data: tl.tensor, place: tl.tensor, end: tl.tensor, states: tl.tensor, lanes: tl.tensor, has_states: tl.tensor
) -> tuple:
    """Take the states, if this is the first coded part. Gives the family, where the words begin, and any fault."""
    family = tl.load(data + place, place < end, 0).to(tl.int32)
    words_at = place + 1 + (1 - has_states) * _STATE_BYTES * lanes
    if has_states == 0:
        lane = tl.arange(0, _BLOCK)
        first = place + 1 + lane * _STATE_BYTES
        state = _word(data, first, end, lane < lanes) | _word(data, first + 2, end, lane < lanes) << 16
        tl.store(states + lane, state)
        tl.debug_barrier()
    malformed = (words_at > end) | (family >= _FAMILIES) | ((end - place) % 2 == 0)
    return tl.minimum(family, _FAMILIES - 1), words_at, malformed.to(tl.int32)


@triton.jit
def _word(data: tl.tensor, place: tl.tensor, end: tl.tensor, wanted: tl.tensor) -> tl.tensor:
    wanted &= place + 1 < end
    return tl.load(data + place, wanted, 0).to(tl.int64) | tl.load(data + place + 1, wanted, 0).to(tl.int64) << 8


@triton.jit
def _place_of(own: tl.tensor, which: tl.constexpr, index: tl.tensor) -> tuple:
    first = own + which * _INPUTS + index
    return tl.load(first), tl.load(first + _INPUTS), tl.load(first + 2 * _INPUTS)


@triton.jit
def _look(
    canvas: tl.tuple, quantiser: tl.tuple, own: tl.tensor, which: tl.constexpr, y: tl.tensor, x: tl.tensor
) -> tl.tensor:
    """The levels at one kind of place, as the model sees them, for each sample and input."""
    levels, channel_size, slot_width, height, width = canvas
    channel, down, across = _place_of(own, which, tl.arange(0, _INPUTS)[None, :])
    rows, columns = y + down, x[:, None] + across
    is_there = within(rows, columns, height, width)
    level = tl.load(levels + channel * channel_size + rows * slot_width + columns, is_there, 0, volatile=True).to(
        tl.int32
    )
    return tl.where(is_there, level + quantiser[3] * (quantiser[1] - 2 * level), _ABSENT)


@triton.jit
def _inputs(canvas: tl.tuple, quantiser: tl.tuple, own: tl.tensor, y: tl.tensor, x: tl.tensor) -> tuple:
    """As `definition.network_inputs`."""
    bits, top, wraps, _ = quantiser
    half = (1 << bits) // 2
    nearest, other = _look(canvas, quantiser, own, _NEAREST, y, x), _look(canvas, quantiser, own, _OTHER, y, x)
    anchors = tl.where(nearest != _ABSENT, nearest, tl.where(other != _ABSENT, other, half))
    level = _look(canvas, quantiser, own, _TAP, y, x)
    difference = tl.where(wraps != 0, ((level - anchors + half) & top) - half, level - anchors)
    difference = tl.where(level != _ABSENT, clamp(difference, -_MOST_DIFFERENCE, _MOST_DIFFERENCE), 0)
    brightness = tl.where(wraps != 0, half, anchors) * _MOST_BRIGHTNESS // (2 * half)
    is_brightness = tl.arange(0, _INPUTS)[None, :] == _DIFFERENCES
    inputs = tl.where(is_brightness, brightness, difference + _MOST_DIFFERENCE)
    return inputs, tl.sum(tl.where(is_brightness, anchors, 0), 1)


@triton.jit
def _layer(values: tl.tensor, weights: tl.tensor, bias: tl.tensor, INPUTS: tl.constexpr) -> tl.tensor:
    unit = tl.arange(0, _HIDDEN)[None, :]
    matrix = tl.load(weights + tl.arange(0, INPUTS)[:, None] * _HIDDEN + unit)
    return tl.dot(values.to(tl.float16), matrix).to(tl.int32) + tl.load(bias + unit)


@triton.jit
def _predict(inputs: tl.tensor, anchor: tl.tensor, weights: tl.tensor, own: tl.tensor, quantiser: tl.tuple) -> tuple:
    """The network's share of `definition.predict`."""
    _, top, wraps, _ = quantiser
    biases = own + _BIASES * _INPUTS
    hidden = clamp(_layer(inputs, weights, biases, _INPUTS) >> _FIRST_SHIFT, 0, _MOST_ACTIVATION)
    weights += _INPUTS * _HIDDEN
    hidden = clamp(_layer(hidden, weights, biases + _INPUTS, _HIDDEN) >> _SECOND_SHIFT, 0, _MOST_ACTIVATION)
    outputs = _layer(hidden, weights + _HIDDEN * _HIDDEN, biases + 2 * _INPUTS, _HIDDEN)
    unit = tl.arange(0, _HIDDEN)[None, :]
    mean = (anchor << _TICK_BITS) + (tl.sum(tl.where(unit == 0, outputs, 0), 1) >> _MEAN_SHIFT)
    scale = clamp(tl.sum(tl.where(unit == 1, outputs, 0), 1) >> _SCALE_SHIFT, 0, _SCALES - 1)
    mean = tl.where(wraps != 0, mean, clamp(mean, 0, (top << _TICK_BITS) - 1))
    centre = (mean + _LEANS) >> _TICK_BITS
    lean = mean - (centre << _TICK_BITS)
    at_end = ((centre == 0) | (centre == top)).to(tl.int32) * (1 - wraps)
    return centre, tl.where(lean < 0, -1, 1), (at_end * _SCALES + scale) * _LEANS + tl.maximum(lean, -1 - lean)


@triton.jit
def _with_repeats(
    canvas: tl.tuple,
    quantiser: tl.tuple,
    own: tl.tensor,
    y: tl.tensor,
    x: tl.tensor,
    centre: tl.tensor,
    side: tl.tensor,
    context: tl.tensor,
) -> tl.tensor:
    """The rest of `definition.predict`."""
    _, top, wraps, _ = quantiser
    pair = tl.arange(0, _INPUTS)[None, :]
    firsts = _look(canvas, quantiser, own, _FIRST_OF_PAIRS, y, x)
    differences = firsts ^ _look(canvas, quantiser, own, _SECOND_OF_PAIRS, y, x)
    peers_agree = tl.max(tl.where(pair < _PEER_PAIRS, tl.abs(differences), 0), 1) == 0
    neighbours_agree = tl.max(tl.where((pair >= _PEER_PAIRS) & (pair < _PAIRS), tl.abs(differences), 0), 1) == 0
    evidence = peers_agree.to(tl.int32) + 2 * neighbours_agree.to(tl.int32)
    level = tl.sum(tl.where(pair == 0, firsts, 0), 1)
    rank = tl.where(wraps != 0, (level - centre) * side & top, (level - centre) * side)
    scale, lean = context // _LEANS % _SCALES // 2, context % _LEANS // 4
    repeat = ((3 * rank + evidence - 1) * _REPEAT_SCALES + scale) * _REPEAT_LEANS + lean + _PLAIN_CONTEXTS
    return tl.where((evidence > 0) & (level != _ABSENT) & (rank >> 1 == 0), repeat, context)


@triton.jit
def _read_ranks(
    bounds: tl.tensor,
    states: tl.tensor,
    lanes: tl.tensor,
    count: tl.tensor,
    data: tl.tensor,
    place: tl.tensor,
    end: tl.tensor,
) -> tuple:
    """The ranks of `count` samples, as many at a time as there are states. `bounds` and `states` are each one's own."""
    index = tl.arange(0, _BLOCK)
    ends = tl.load(bounds[:, None] + 1 + tl.arange(0, _RANKS - 1)[None, :])
    ranks = index * 0
    for first in range(0, count, lanes):
        is_active = (index >= first) & (index < tl.minimum(first + lanes, count))
        state = tl.load(states, is_active, 0, volatile=True)
        slot = (state & _SLOT_MASK).to(tl.int32)
        rank = tl.sum((ends <= slot[:, None]).to(tl.int32), 1)
        begin = tl.load(bounds + rank)
        state = (tl.load(bounds + rank + 1) - begin) * (state >> _PRECISION) + slot - begin
        is_low = is_active & (state < _LEAST_STATE)
        word = _word(data, place + 2 * tl.cumsum(is_low.to(tl.int32)) - 2, end, is_low)
        tl.debug_barrier()
        tl.store(states, tl.where(is_low, state << 16 | word, state), is_active)
        tl.debug_barrier()
        place += 2 * tl.sum(is_low.to(tl.int32))
        ranks = tl.where(is_active, rank, ranks)
    return ranks, place


@triton.jit
def _level_of(rank: tl.tensor, centre: tl.tensor, side: tl.tensor, quantiser: tl.tuple) -> tl.tensor:
    """As `definition.level_of`, and turned back the right way up."""
    _, top, wraps, flips = quantiser
    level = centre + side * tl.where(rank % 2 == 1, (rank + 1) // 2, -(rank // 2))
    bounded = tl.where(rank > 2 * centre, rank, tl.where(rank > 2 * (top - centre), top - rank, level))
    level = tl.where(wraps != 0, level & top, bounded)
    return level + flips * (top - 2 * level)
