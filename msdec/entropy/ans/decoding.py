"""The kernel that decodes the parts of one stripe: the twin of `definition.decode_stripe`."""

from functools import cache
from typing import NamedTuple

import numpy as np

from msdec.entropy.ans.model import (
    FAMILIES,
    FAMILIES_PER_STYLE,
    PASSES,
    PASSES_PER_SUBIMAGE,
    PRECISION,
    RANKS,
    starts_of,
)
from msdec.entropy.ans.predict import BLOCK, NetworkScratch, Program, begin_pass, level_of, load_block, predict_block
from msdec.entropy.ans.store import ABSENT, COLUMNS, ROWS, SlabStore, mark_samples
from msdec.entropy.ans.stripes import LEAST_STATE, STATE_BYTES
from msdec.jit import inline, kernel, prefer_wide_vectors, simd, unsigned, wide
from msdec.jit.simd import Lanes

_SLOT_MASK = (1 << PRECISION) - 1
_HAS_STATES = BLOCK
_FAULT = -1  # in place of a place in the code

_load_ends = simd.loader(RANKS - 1)


class SlotTable(NamedTuple):
    """Which slots belong to which rank, by family.

    Attributes:
        starts: uint16, `RANKS + 1` for each context.
        first_two: uint32 for each context: where rank 0 ends, and in the high half, where rank 1 does.
    """

    starts: np.ndarray
    first_two: np.ndarray


class RansState(NamedTuple):
    """What a stripe keeps from one part to the next, and room for a block's contexts and ranks.

    After the `states` comes a flag, which says whether they have been read.
    """

    lanes: int
    states: np.ndarray
    contexts: np.ndarray
    ranks: np.ndarray


def new_rans_state(lanes: int) -> RansState:
    return RansState(lanes, np.zeros(BLOCK + 1, np.uint32), np.zeros(BLOCK, np.int16), np.zeros(BLOCK, np.int8))


@cache
def slots_of(table: int) -> SlotTable:
    starts = starts_of(table).astype(np.uint32)
    return SlotTable(starts.astype(np.uint16).reshape(FAMILIES, -1), starts[..., 1] | starts[..., 2] << 16)


@kernel
def decode_parts(
    program: Program,
    slots: SlotTable,
    store: SlabStore,
    scratch: NetworkScratch,
    rans: RansState,
    first: int,
    data: np.ndarray,
    parts: np.ndarray,
    stripe: int,
    flips: bool,
) -> int:
    """Decode from subimage `first` on, and count the parts before any that is not valid.

    Args:
        parts: For each subimage and stripe, where its part starts and ends in `data`.
        flips: Whether the model sees the levels upside down.
    """
    prefer_wide_vectors()
    if first == 0:
        mark_samples(store)
    for index in range(len(parts)):
        part = data[parts[index, stripe, 0] : parts[index, stripe, 1]]
        if len(part) == _samples_of(store, first + index):
            length = _read_stored(store, first + index, part, program.top, flips)
        else:
            length = _read_coded(program, slots, store, scratch, rans, first + index, part)
        if length != len(part):
            return index
    return len(parts)


@inline
def _samples_of(store: SlabStore, subimage: int) -> int:
    count = 0
    for slab in range(len(store.passes)):
        if slab % PASSES // PASSES_PER_SUBIMAGE == subimage:
            count += store.passes[slab, ROWS] * store.passes[slab, COLUMNS]
    return count


@inline
def _read_stored(store: SlabStore, subimage: int, part: np.ndarray, top: int, flips: bool) -> int:
    place = 0
    for number in range(subimage * PASSES_PER_SUBIMAGE, (subimage + 1) * PASSES_PER_SUBIMAGE):
        for slab in range(number, len(store.passes), PASSES):
            for row in range(store.passes[slab, ROWS]):
                samples = store.levels[slab * store.span + store.origin + row * store.pitch :]
                for column in range(store.passes[slab, COLUMNS]):
                    level = wide(part[place])
                    if level > top:
                        return _FAULT
                    samples[column] = top - level if flips else level
                    place += 1
    return place


@inline
def _read_coded(
    program: Program,
    slots: SlotTable,
    store: SlabStore,
    scratch: NetworkScratch,
    rans: RansState,
    subimage: int,
    part: np.ndarray,
) -> int:
    """Returns how many bytes it took."""
    place = _begin_part(rans, part)
    if place == _FAULT:
        return _FAULT
    starts, first_two = slots.starts[part[0]], slots.first_two[part[0]]
    style = wide(part[0]) // FAMILIES_PER_STYLE
    for number in range(subimage * PASSES_PER_SUBIMAGE, (subimage + 1) * PASSES_PER_SUBIMAGE):
        for slab in range(number, len(store.passes), PASSES):
            begin_pass(program, store, scratch, style, slab)
            own = store.levels[slab * store.span + store.origin :]
            for position in range(0, store.passes[slab, ROWS] * store.pitch, BLOCK):
                present = load_block(own, position) >= 0
                centre, side, context = predict_block(program, store, scratch, style, slab, position)
                simd.store(rans.contexts, 0, context)
                rest = simd.mask_bits(present)
                if rans.lanes == BLOCK:
                    rest = _read_easy_ranks(rans, first_two, context, present)
                place = _read_ranks(rans, starts, rest, program.top, part, place)
                if place == _FAULT:
                    return _FAULT
                level = level_of(program, load_block(rans.ranks, 0), centre, side)
                simd.store(own, position, simd.where(present, level, ABSENT))
    return place


@inline
def _begin_part(rans: RansState, part: np.ndarray) -> int:
    """Take the states, if this is the first coded part. Returns where the words begin."""
    words_at = 1 if rans.states[_HAS_STATES] else 1 + STATE_BYTES * rans.lanes
    if len(part) < words_at or part[0] >= FAMILIES or len(part) % 2 == 0:
        return _FAULT
    if not rans.states[_HAS_STATES]:
        for lane in range(rans.lanes):
            place = 1 + STATE_BYTES * lane
            rans.states[lane] = _word(part, place) | _word(part, place + 2) << 16
        rans.states[_HAS_STATES] = True
    return words_at


@inline
def _word(part: np.ndarray, place: int) -> int:
    """In a part of one byte `place` may be −1, and the word means nothing."""
    return wide(part[unsigned(max(place, 0))]) | wide(part[unsigned(place + 1)]) << 8


@inline
def _read_easy_ranks(rans: RansState, first_two: np.ndarray, context: Lanes, present: Lanes) -> int:
    """Decode at once the lanes that have rank 0 or 1 and need no word, as most do. Returns the others, as bits."""
    state = load_block(rans.states, 0)
    slot, ends = state & _SLOT_MASK, simd.gather(first_two, simd.reinterpret(context, np.uint16))
    first_end, second_end = ends & 0xFFFF, ends >> 16
    is_second = slot >= first_end
    start = simd.where(is_second, first_end, 0)
    after = (simd.where(is_second, second_end, first_end) - start) * (state >> PRECISION) + slot - start
    is_easy = present & (slot < second_end) & (after >= LEAST_STATE)
    simd.store(rans.states, 0, simd.where(is_easy, after, state))
    simd.store(rans.ranks, 0, simd.convert(is_second, np.int8))
    return simd.mask_bits(present ^ is_easy)


@inline
def _read_ranks(rans: RansState, starts: np.ndarray, wanted: int, top: int, part: np.ndarray, place: int) -> int:
    """Decode one by one the samples of the block whose bits are set in `wanted`."""
    while wanted:
        index = simd.lowest_bit(wanted)
        wanted &= wanted - 1
        lane = index & (rans.lanes - 1)
        state = wide(rans.states[lane])
        slot = state & _SLOT_MASK
        first = wide(rans.contexts[index]) * (RANKS + 1)
        rank = simd.lowest_bit(simd.mask_bits(_load_ends(starts, first + 1) > slot) | 1 << RANKS - 1)
        start, end = wide(starts[unsigned(first + rank)]), wide(starts[unsigned(first + rank + 1)])
        state = (end - start) * (state >> PRECISION) + slot - start
        needs_word = wide(state < LEAST_STATE)
        if rank > top or place + 2 * needs_word > len(part):
            return _FAULT
        word = _word(part, min(place, len(part) - 2)) & -needs_word  # a branch would go wrong half of the time
        state, place = state << 16 * needs_word | word, place + 2 * needs_word
        rans.states[lane] = state
        rans.ranks[index] = rank
    return place
