"""`definition.predict` for a run of positions in a slab. The network runs on the tensor cores, exactly."""

import triton
import triton.language as tl

from msdec.entropy.ans import model as spec
from msdec.kernels.cuda.ans.stripe import ABSENT, PASSES
from msdec.kernels.cuda.ans.tables import PADDED_INPUTS, TAP_PITCH
from msdec.kernels.cuda.launch import clamp

RUN = tl.constexpr(128)  # positions at a time, one for each thread of four warps
SIDE_BIT, CENTRE_BIT = tl.constexpr(11), tl.constexpr(12)  # in a prediction, above its context

_INPUTS, _HIDDEN, _TAP_PITCH = map(tl.constexpr, (PADDED_INPUTS, spec.HIDDEN, TAP_PITCH))
_DIFFERENCES, _MOST_DIFFERENCE = tl.constexpr(spec.DIFFERENCES), tl.constexpr(spec.MOST_DIFFERENCE)
_MOST_BRIGHTNESS, _MOST_ACTIVATION = tl.constexpr(spec.MOST_BRIGHTNESS), tl.constexpr(spec.MOST_ACTIVATION)
_FIRST_SHIFT, _SECOND_SHIFT = tl.constexpr(spec.FIRST_SHIFT), tl.constexpr(spec.SECOND_SHIFT)
_MEAN_SHIFT, _SCALE_SHIFT = tl.constexpr(spec.MEAN_SHIFT), tl.constexpr(spec.SCALE_SHIFT)
_TICK_BITS, _LEANS, _SCALES = map(tl.constexpr, (spec.TICK_BITS, spec.LEANS, spec.SCALES))
_TICKS = tl.constexpr(1 << spec.TICK_BITS)
_PAIRS, _PEER_PAIRS, _FIRST_OF_PAIRS = map(tl.constexpr, (spec.PAIRS, spec.PEER_PAIRS, spec.FIRST_OF_PAIRS))
_PLAIN_CONTEXTS, _FAMILIES_PER_STYLE = tl.constexpr(spec.PLAIN_CONTEXTS), tl.constexpr(spec.FAMILIES_PER_STYLE)
_REPEAT_SCALES, _REPEAT_LEANS = tl.constexpr(spec.REPEAT_SCALES), tl.constexpr(spec.REPEAT_LEANS)


@triton.jit
def network_of(tables: tl.tuple, slabs: tl.tuple, family: tl.tensor, slab: int, PLANES: tl.constexpr) -> tuple:
    """A slab's own part of `Tables`, in registers, with each tap as an offset. It serves many runs."""
    taps, weights, integers = tables
    index = family // _FAMILIES_PER_STYLE * PLANES * PASSES + slab
    taps, integers = taps + index * 3 * _TAP_PITCH, integers + index * 5 * _HIDDEN
    weights += index * (_INPUTS + _HIDDEN) * _HIDDEN

    row, unit = tl.arange(0, _INPUTS)[:, None], tl.arange(0, _HIDDEN)[:, None]
    tap = taps + tl.minimum(row, _DIFFERENCES - 1)
    differences = _offset(slabs, tap), tl.where(row < _DIFFERENCES, tl.load(tap), slab) // PASSES
    anchors = _offset(slabs, taps + _DIFFERENCES), _offset(slabs, taps + _DIFFERENCES + 1)
    pairs: tl.tuple = ()
    for pair in tl.static_range(2 * _PAIRS):
        pairs += (_offset(slabs, taps + _FIRST_OF_PAIRS + pair),)

    first = tl.load(weights + unit * _INPUTS + tl.arange(0, _INPUTS)[None, :])
    second = tl.load(weights + (_INPUTS + unit) * _HIDDEN + tl.arange(0, _HIDDEN)[None, :])
    layers = (
        (first, tl.load(integers + unit)),
        (second, tl.load(integers + _HIDDEN + unit)),
        (tl.load(integers + 2 * _HIDDEN + unit), tl.load(integers + 4 * _HIDDEN)),
        (tl.load(integers + 3 * _HIDDEN + unit), tl.load(integers + 4 * _HIDDEN + 1)),
    )
    return differences, anchors, pairs, layers


@triton.jit
def _offset(slabs: tl.tuple, tap: tl.tensor) -> tl.tensor:
    _, span, pitch = slabs
    return tl.load(tap) * span + tl.load(tap + _TAP_PITCH) * pitch + tl.load(tap + 2 * _TAP_PITCH)


@triton.jit
def predict(
    slabs: tl.tuple,
    network: tl.tuple,
    slab: int,
    position: tl.tensor,
    bits: int,
    top: int,
    PLANES: tl.constexpr,
    WRAPS: tl.constexpr,
) -> tl.tensor:
    """Each position's context, side and centre, in one number."""
    first, pairs, layers = slabs[0], network[2], network[3]
    inputs, anchor = _inputs(slabs, network, slab // PASSES, position, bits, top, PLANES, WRAPS)
    hidden = _layer(_layer(inputs, layers[0], _FIRST_SHIFT), layers[1], _SECOND_SHIFT)
    mean = (anchor << _TICK_BITS) + (_output(hidden, layers[2]) >> _MEAN_SHIFT)
    scale = clamp(_output(hidden, layers[3]) >> _SCALE_SHIFT, 0, _SCALES - 1)
    if not WRAPS:
        mean = clamp(mean, 0, top * _TICKS - 1)
    centre = (mean + _LEANS) >> _TICK_BITS
    lean = mean - (centre << _TICK_BITS)
    is_below, lean = lean < 0, tl.maximum(lean, -1 - lean)
    context = scale * _LEANS + lean
    if not WRAPS:
        context += tl.where((centre == 0) | (centre == top), _SCALES * _LEANS, 0)

    peer, evidence = _repeats(first, pairs, position)
    rank = tl.where(is_below, centre - peer, peer - centre)
    if WRAPS:
        rank, centre = rank & top, centre & top
    repeat = ((3 * rank + evidence - 1) * _REPEAT_SCALES + scale // 2) * _REPEAT_LEANS + lean // 4 + _PLAIN_CONTEXTS
    context = tl.where((evidence > 0) & (peer != ABSENT) & (rank >> 1 == 0), repeat, context)
    return context | is_below.to(tl.int32) << SIDE_BIT | centre << CENTRE_BIT


@triton.jit
def _look(first: tl.tensor, offset: tl.tensor, position: tl.tensor) -> tl.tensor:
    """The level at `offset` from each position."""
    return tl.load(first + position + offset).to(tl.int32)


@triton.jit
def _inputs(
    slabs: tl.tuple,
    network: tl.tuple,
    own_plane: tl.tensor,
    position: tl.tensor,
    bits: int,
    top: int,
    PLANES: tl.constexpr,
    WRAPS: tl.constexpr,
) -> tuple:
    """As `definition.network_inputs`, with a row for each input. The rows past the last have no weights."""
    first, span, _ = slabs
    offsets, source = network[0]
    half, row = (1 << bits) // 2, tl.arange(0, _INPUTS)[:, None]
    for plane in tl.static_range(PLANES):
        nearest = _look(first + plane * PASSES * span, network[1][0], position)
        other = _look(first + plane * PASSES * span, network[1][1], position)
        found = tl.where(nearest != ABSENT, nearest, tl.where(other != ABSENT, other, half))
        if plane == 0:
            anchor, anchors = found, found[None, :]
        else:
            anchor = tl.where(own_plane == plane, found, anchor)
            anchors = tl.where(source == plane, found[None, :], anchors)
    level = _look(first, offsets, position[None, :])
    difference, brightness = level - anchors, anchors * (_MOST_BRIGHTNESS >> bits)
    if WRAPS:
        difference, brightness = ((difference + half) & top) - half, _MOST_BRIGHTNESS // 2
    difference = tl.where(level != ABSENT, clamp(difference, -_MOST_DIFFERENCE, _MOST_DIFFERENCE), 0)
    return tl.where(row == _DIFFERENCES, brightness, difference + _MOST_DIFFERENCE), anchor


@triton.jit
def _layer(values: tl.tensor, layer: tl.tuple, SHIFT: tl.constexpr) -> tl.tensor:
    weights, bias = layer
    return clamp((tl.dot(weights, values.to(tl.float16)).to(tl.int32) + bias) >> SHIFT, 0, _MOST_ACTIVATION)


@triton.jit
def _output(hidden: tl.tensor, layer: tl.tuple) -> tl.tensor:
    weights, bias = layer
    return tl.sum(weights * hidden, 0) + bias


@triton.jit
def _repeats(first: tl.tensor, pairs: tl.tuple, position: tl.tensor) -> tuple:
    """The level of the first peer, and the evidence that it repeats."""
    peer, evidence = _look(first, pairs[0], position), tl.full(position.shape, 3, tl.int32)
    for pair in tl.static_range(_PAIRS):
        agree = _look(first, pairs[pair], position) == _look(first, pairs[_PAIRS + pair], position)
        evidence = tl.where(agree, evidence, evidence & (2 if pair < _PEER_PAIRS else 1))
    return peer, evidence
