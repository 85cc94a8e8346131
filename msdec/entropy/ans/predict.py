"""The model, for a block of 32 positions at a time: the twin of `definition.predict`.

Values travel in pairs, interleaved sample by sample, since the vector units multiply two bytes by two and add them.
See Note [Interleaved order]. Only the sums are 16 bits wide; all before and after them is in bytes.
"""

import threading
from functools import cache
from typing import NamedTuple

import numpy as np

from msdec.entropy.ans import model as spec
from msdec.entropy.ans.model import DIFFERENCES, HIDDEN, INPUTS, LEANS, PASSES, PERIOD, SCALES, TAPS, TICK_BITS
from msdec.entropy.ans.store import SlabStore
from msdec.entropy.ans.stripes import MOST_LANES
from msdec.format.settings import ANS_BITS, Layout, Overflow, Quantiser
from msdec.jit import inline, simd, unsigned
from msdec.jit.aligned import aligned_empty
from msdec.jit.fixed_point import dot_pairs, interleaved, packed
from msdec.jit.simd import Lanes

BLOCK = MOST_LANES
_PAIR = 2 * BLOCK  # bytes
_NO_WRAPPING = -1  # as a mask of levels
_MOST_DIFFERENCE, _MOST_BRIGHTNESS = spec.MOST_DIFFERENCE, spec.MOST_BRIGHTNESS
_FIRST_SHIFT, _SECOND_SHIFT = spec.FIRST_SHIFT, spec.SECOND_SHIFT
_MEAN_SHIFT, _SCALE_SHIFT = spec.MEAN_SHIFT, spec.SCALE_SHIFT
_PAIRS, _PEER_PAIRS, _FIRST_OF_PAIRS = spec.PAIRS, spec.PEER_PAIRS, spec.FIRST_OF_PAIRS
_REPEAT_LEANS = spec.REPEAT_LEANS
_COARSE_PLAIN, _COARSE_REPEAT = spec.PLAIN_CONTEXTS // LEANS, spec.REPEAT_SCALES * spec.REPEAT_LEANS // LEANS

# Where each layer begins in a slab's weights. A unit has its bias, and then a word for each pair of inputs.
_SECOND = HIDDEN * (1 + INPUTS // 2)
_LAST = _SECOND + HIDDEN * (1 + HIDDEN // 2)

load_block = simd.loader(BLOCK)
_load_pair = simd.loader(_PAIR)
_fill_bytes = simd.filler(np.int8, BLOCK)
_fill_words = simd.filler(np.int32, _PAIR // 4)

_joined = simd.shuffler(range(2 * BLOCK))
# Of each 16 bytes, the first eight beside the last eight.
_side_by_side = simd.shuffler(at // 16 * 16 + at % 2 * 8 + at % 16 // 2 for at in range(_PAIR))


class Program(NamedTuple):
    """The model for one layout and quantiser, by style and slab.

    Attributes:
        taps: Shape (styles, slabs, TAPS, 3): the slab of each, and how many rows and columns away it is.
        weights: int32. Each holds a bias twice, or a pair of weights twice, and so fills a vector with one load.
    """

    taps: np.ndarray
    weights: np.ndarray
    bits: int
    top: int
    wraps: bool


class NetworkScratch(NamedTuple):
    """What `predict_block` works in. `offsets` has those of the current pass's taps, and then of their anchors.

    The `anchors` are lowered by the greatest difference, which raises every difference from them by that.
    """

    offsets: np.ndarray
    anchors: np.ndarray
    inputs: np.ndarray
    hidden: np.ndarray


class _PerThread(threading.local):
    def __init__(self) -> None:
        blocks = (aligned_empty(count * BLOCK, dtype=np.int8) for count in (4, INPUTS, HIDDEN))
        self.scratch = NetworkScratch(np.empty(2 * TAPS, np.int64), *blocks)


THIS_THREAD = _PerThread()  # making its scratch again would take as long as decoding a small picture


@cache
def program_for(table: int, layout: Layout, quantiser: Quantiser) -> Program:
    networks = spec.networks_for(table, layout)
    planes, offsets = networks.taps[..., 0], networks.taps[..., 1:]
    cells, within = np.divmod(spec.CORNERS[:, None] + offsets, PERIOD)
    slabs = planes * PASSES + spec.PASS_AT[within[..., 0], within[..., 1]]
    taps = np.concatenate([slabs[..., None], cells], -1).reshape(len(spec.STYLES), -1, TAPS, 3).astype(np.int64)
    layers = (
        _packed(networks.first, networks.first_bias[..., quantiser.bits - ANS_BITS.start, :]),
        _packed(networks.second, networks.second_bias),
        _packed(networks.last, networks.last_bias),
    )
    return Program(taps, np.concatenate(layers, 2), quantiser.bits, quantiser.top, quantiser.overflow is Overflow.WRAP)


def _packed(weights: np.ndarray, bias: np.ndarray) -> np.ndarray:
    halves = np.concatenate([bias[..., None].astype(np.int16), weights.astype(np.int8, order="C").view(np.int16)], -1)
    return np.stack([halves, halves], -1).view(np.int32).reshape(len(weights), weights.shape[1] * PASSES, -1)


@inline
def begin_pass(program: Program, store: SlabStore, scratch: NetworkScratch, style: int, slab: int) -> None:
    for index in range(TAPS):
        source, rows, columns = program.taps[style, slab, index]
        scratch.offsets[index] = source * store.span + store.origin + rows * store.pitch + columns
        scratch.offsets[TAPS + index] = source // PASSES * BLOCK


@inline
def predict_block(
    program: Program, store: SlabStore, scratch: NetworkScratch, style: int, slab: int, position: int
) -> tuple:
    """Return the centres and the sides of the block at `position`, as int8, and its contexts, as int16.

    A side is 0 if the next likeliest level lies above the centre, and −1 if below.
    """
    anchor = _find_anchors(program, store, scratch, slab // PASSES, position)
    if program.wraps:  # decided here, and not for each tap
        _find_inputs(store, scratch, position, _fill_bytes(_MOST_BRIGHTNESS // 2), program.top)
    else:
        _find_inputs(store, scratch, position, anchor * (_MOST_BRIGHTNESS >> program.bits), _NO_WRAPPING)
    weights = program.weights[style, slab]
    _hidden_layer(scratch.inputs, INPUTS // 2, weights, _FIRST_SHIFT, scratch.hidden)
    _hidden_layer(scratch.hidden, HIDDEN // 2, weights[_SECOND:], _SECOND_SHIFT, scratch.inputs[: len(scratch.hidden)])
    mean, scale = _last_layer(scratch.inputs, weights[_LAST:])

    mean = (simd.reinterpret(interleaved(anchor, _fill_bytes(0)), np.int16) << TICK_BITS) + (mean >> _MEAN_SHIFT)
    if not program.wraps:
        mean = simd.clipped(mean, 0, (program.top << TICK_BITS) - 1)
    centre = packed((mean + LEANS) >> TICK_BITS, np.int8)
    lean = packed((mean + LEANS) & (2 * LEANS - 1), np.int8) - LEANS
    side, scale = lean >> 7, simd.clipped(packed(scale >> _SCALE_SHIFT, np.int8), 0, SCALES - 1)
    level, evidence = _repeated_level(store, scratch, position)
    rank = _towards(side, level - centre)
    if program.wraps:
        rank = rank & program.top
    return centre, side, _context(program, centre, lean ^ side, scale, rank, evidence)


@inline
def _towards(side: Lanes, steps: Lanes) -> Lanes:
    """Negate `steps` where `side` is −1."""
    return (steps ^ side) - side


@inline
def _halved(values: Lanes, times: int) -> Lanes:
    """Shift bytes that are not negative. A shift with a sign would take twice the instructions."""
    return simd.reinterpret(simd.reinterpret(values, np.uint8) >> times, np.int8)


@inline
def _context(program: Program, centre: Lanes, lean: Lanes, scale: Lanes, rank: Lanes, evidence: Lanes) -> Lanes:
    """Work out the context as a multiple of `LEANS` and a remainder, each of which fits in a byte."""
    coarse = scale
    if not program.wraps:
        coarse = simd.where((centre == 0) | (centre == program.top), scale + SCALES, scale)
    repeats = (evidence > 0) & ((rank & -2) == 0)
    coarse = simd.where(repeats, (3 * rank + evidence - 1) * _COARSE_REPEAT + _COARSE_PLAIN, coarse)
    fine = simd.where(repeats, _halved(scale, 1) * _REPEAT_LEANS + _halved(lean, 2), lean)
    return simd.convert(coarse, np.int16) * LEANS + simd.convert(fine, np.int16)


@inline
def _repeated_level(store: SlabStore, scratch: NetworkScratch, position: int) -> tuple:
    """A nearby level of the same subimage, and the evidence, 0 to 3, that the sample repeats it."""
    peers_differ = neighbours_differ = _fill_bytes(0)
    for pair in range(_PAIRS):
        first = load_block(store.levels, position + scratch.offsets[_FIRST_OF_PAIRS + pair])
        second = load_block(store.levels, position + scratch.offsets[_FIRST_OF_PAIRS + _PAIRS + pair])
        if pair < _PEER_PAIRS:
            peers_differ = peers_differ | (first ^ second)
        else:
            neighbours_differ = neighbours_differ | (first ^ second)
    level = load_block(store.levels, position + scratch.offsets[_FIRST_OF_PAIRS])
    evidence = simd.where(peers_differ == 0, _fill_bytes(1), 0) + simd.where(neighbours_differ == 0, _fill_bytes(2), 0)
    return level, simd.where(level < 0, 0, evidence)


@inline
def level_of(program: Program, rank: Lanes, centre: Lanes, side: Lanes) -> Lanes:
    """As `definition.level_of`."""
    level = centre + _towards(side ^ ((rank & 1) - 1), _halved(rank + 1, 1))
    if program.wraps:
        return level & program.top
    level = simd.where(rank > 2 * (program.top - centre), program.top - rank, level)
    return simd.where(rank > 2 * centre, rank, level)


@inline
def rank_of(program: Program, level: Lanes, centre: Lanes, side: Lanes) -> Lanes:
    """The inverse of `level_of`."""
    distance = _towards(side, level - centre)
    if program.wraps:
        distance = ((distance + (program.top >> 1)) & program.top) - (program.top >> 1)
    rank = simd.where(distance > 0, 2 * distance - 1, -2 * distance)
    if program.wraps:
        return rank
    return simd.where(
        level > 2 * centre, level, simd.where(level < 2 * centre - program.top, program.top - level, rank)
    )


@inline
def _find_anchors(program: Program, store: SlabStore, scratch: NetworkScratch, plane: int, position: int) -> Lanes:
    """Those of every plane up to `plane`, whose own is returned. The anchor's taps name that plane."""
    anchor = _fill_bytes(0)
    for source in range(plane + 1):
        place = position + (source - plane) * PASSES * store.span
        nearest = load_block(store.levels, place + scratch.offsets[DIFFERENCES])
        other = load_block(store.levels, place + scratch.offsets[DIFFERENCES + 1])
        anchor = simd.where(nearest < 0, simd.where(other < 0, 1 << (program.bits - 1), other), nearest)
        simd.store(scratch.anchors, source * BLOCK, anchor - _MOST_DIFFERENCE)
    return anchor


@inline
def _difference(store: SlabStore, scratch: NetworkScratch, tap: int, position: int, mask: int) -> Lanes:
    """Return a tap's level less its anchor, raised so as not to be negative. `mask` is the top level under `wrap`."""
    level = load_block(store.levels, position + scratch.offsets[tap])
    raised = level - load_block(scratch.anchors, scratch.offsets[TAPS + tap])
    if mask != _NO_WRAPPING:
        lift = ((mask + 1) >> 1) - _MOST_DIFFERENCE
        raised = ((raised + lift) & mask) - lift
    return simd.where(level < 0, _MOST_DIFFERENCE, simd.clipped(raised, 0, 2 * _MOST_DIFFERENCE))


@inline
def _find_inputs(store: SlabStore, scratch: NetworkScratch, position: int, brightness: Lanes, mask: int) -> None:
    for pair in range(DIFFERENCES // 2):
        first = _difference(store, scratch, 2 * pair, position, mask)
        second = _difference(store, scratch, 2 * pair + 1, position, mask)
        simd.store(scratch.inputs, pair * _PAIR, interleaved(first, second))
    last = _difference(store, scratch, DIFFERENCES - 1, position, mask)
    simd.store(scratch.inputs, DIFFERENCES // 2 * _PAIR, interleaved(last, brightness))


@inline
def _bias(weights: np.ndarray, unit_start: int) -> Lanes:
    return simd.reinterpret(_fill_words(weights[unsigned(unit_start)]), np.int16)


@inline
def _product(pair: Lanes, weights: np.ndarray, index: int) -> Lanes:
    return dot_pairs(pair, simd.reinterpret(_fill_words(weights[unsigned(index)]), np.int8))


@inline
def _activated(first: Lanes, second: Lanes, shift: int) -> Lanes:
    """Two units' sums as a pair of inputs. The greatest activation is the greatest int8."""
    both = simd.maximum(packed(_joined(first >> shift, second >> shift), np.int8), 0)
    return _side_by_side(both, both)


@inline
def _hidden_layer(inputs: np.ndarray, pairs: int, weights: np.ndarray, shift: int, outputs: np.ndarray) -> None:
    """Four units at a time, whose sums fill half of AVX2's registers."""
    size = 1 + pairs
    for group in range(
        len(outputs) // (4 * BLOCK)
    ):  # given a constant, LLVM unrolls this too, and runs out of registers
        own = weights[unsigned(4 * group * size) :]
        a, b, c, d = _bias(own, 0), _bias(own, size), _bias(own, 2 * size), _bias(own, 3 * size)
        for index in range(pairs):
            pair = _load_pair(inputs, index * _PAIR)
            a = a + _product(pair, own, 1 + index)
            b = b + _product(pair, own, 1 + index + size)
            c = c + _product(pair, own, 1 + index + 2 * size)
            d = d + _product(pair, own, 1 + index + 3 * size)
        simd.store(outputs, 2 * group * _PAIR, _activated(a, b, shift))
        simd.store(outputs, (2 * group + 1) * _PAIR, _activated(c, d, shift))


@inline
def _last_layer(inputs: np.ndarray, weights: np.ndarray) -> tuple:
    size = 1 + HIDDEN // 2
    mean, scale = _bias(weights, 0), _bias(weights, size)
    for index in range(HIDDEN // 2):
        pair = _load_pair(inputs, index * _PAIR)
        mean = mean + _product(pair, weights, 1 + index)
        scale = scale + _product(pair, weights, 1 + index + size)
    return mean, scale
