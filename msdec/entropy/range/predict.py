"""The `range` coder's model at work, 16 samples at a time. `model.py` describes it.

Offsets are int16, and are held in interleaved pairs, so that one instruction weighs and adds two of them. In a line,
a sample's *entry* has its spread and lean in the high byte. The low byte has its expected position in half levels,
counted from the bottom of level 0. The sample's result is its level.
"""

import numpy as np

from msdec.entropy.range.model import DOUBT, HALF, LEANS, LINEAR, PULL, TAPS, TICKS, WEIGHT_BITS, RangeModels
from msdec.entropy.subimages import ABSENT, LEFT, SAMPLES, TOP, is_before
from msdec.jit import inline, prefer_wide_vectors
from msdec.jit.fixed_point import dot_pairs, interleaved, packed, saturated_sum
from msdec.jit.simd import (
    Lanes,
    absolute,
    clipped,
    convert,
    filler,
    loader,
    maximum,
    minimum,
    reinterpret,
    store,
    where,
)

IDLE = 0xFF00  # the entry where there is no sample

# What a plane remembers of each 16 samples for the later planes: pairs of its taps' offsets, and then one more pair.
# That is first (anchor, expected position), and once the row is known, (offset HERE, excess there).
_LAST = TAPS // 2
MEMORY_SHAPE = (_LAST + 1, 2 * SAMPLES)

_load, _load_pairs = loader(SAMPLES), loader(2 * SAMPLES)
_words, _halfwords = filler(np.int32, SAMPLES), filler(np.int16, SAMPLES)
_ROUNDING = 1 << (WEIGHT_BITS - 1)

Tap = tuple[np.ndarray, Lanes]  # its levels along the row, and its shift
Pairs = tuple[Lanes, Lanes, Lanes, Lanes]


@inline
def predict_row(
    models: RangeModels, levels: np.ndarray, subimage: int, plane: int, row: int, memory: np.ndarray, line: np.ndarray
) -> None:
    """Fill the whole line with entries.

    Args:
        levels: The plane's part of the store.
        memory: Shape (planes, vectors in a line, *MEMORY_SHAPE).
    """
    prefer_wide_vectors()
    taps = _four_taps(levels, models.taps[subimage], row) + _four_taps(levels, models.taps[subimage, 4:], row)
    weights = models.weights[subimage, plane * (plane + 1) // 2 :]
    own, mask = weights[plane], models.mask
    for index in range(len(line) // SAMPLES):
        x = index * SAMPLES
        anchor, offsets = _offsets_of_taps(models, taps, x)
        guess = _weighed(offsets, own[LINEAR]) + _ROUNDING
        correction, spread = _words(_ROUNDING), _words(own[DOUBT, _LAST]) >> 16
        for earlier in range(plane):
            theirs, last, its = (
                _recall(memory[earlier, index]),
                _load_pairs(memory[earlier, index, _LAST], 0),
                weights[earlier],
            )
            guess += _weighed(theirs, its[LINEAR]) + _weighed_pair(last, its[LINEAR, _LAST])
            correction += _weighed_pair(last, its[PULL, _LAST])
            spread += _weighed(_distances(offsets, theirs), its[DOUBT]) + _weighed_pair(
                absolute(last), its[DOUBT, _LAST]
            )
        guess >>= WEIGHT_BITS
        narrow_guess = packed(guess, np.int16)
        guesses = interleaved(narrow_guess, narrow_guess)
        for pair in range(_LAST):
            outside = _excess(offsets[pair] - guesses)
            correction += _weighed_pair(outside, own[PULL, pair])
            spread += _weighed_pair(absolute(outside), own[DOUBT, pair])
        expected = saturated_sum(anchor, packed((guess + (correction >> WEIGHT_BITS)) & mask, np.int16))
        if mask < 0:
            expected = clipped(expected, 0, models.top * TICKS)
        store(line, x, _entries(expected, spread, mask))
        if plane + 1 < len(memory):
            for pair in range(_LAST):
                store(memory[plane, index, pair], 0, offsets[pair])
            store(memory[plane, index, _LAST], 0, anchor)
            store(memory[plane, index, _LAST], SAMPLES, expected)


@inline
def _four_taps(levels: np.ndarray, taps: np.ndarray, row: int) -> tuple[Tap, ...]:
    return (
        _tap(levels, taps[0], row),
        _tap(levels, taps[1], row),
        _tap(levels, taps[2], row),
        _tap(levels, taps[3], row),
    )


@inline
def _tap(levels: np.ndarray, tap: np.ndarray, row: int) -> Tap:
    return levels[tap[0], TOP + row + tap[1], LEFT + tap[2] :], _halfwords(tap[3])


@inline
def _offsets_of_taps(models: RangeModels, taps: tuple[Tap, ...], x: int) -> tuple[Lanes, Pairs]:
    """Return the anchor, and the taps' offsets from it. The first tap is the anchor."""
    first, mask = convert(_load(taps[0][0], x), np.int16), models.mask
    anchor = where(first == ABSENT, (models.top + 1) // 2, first) * TICKS - taps[0][1]
    return anchor, (
        interleaved(_halfwords(0), _tap_offsets(taps[1], x, anchor, mask)),
        interleaved(_tap_offsets(taps[2], x, anchor, mask), _tap_offsets(taps[3], x, anchor, mask)),
        interleaved(_tap_offsets(taps[4], x, anchor, mask), _tap_offsets(taps[5], x, anchor, mask)),
        interleaved(_tap_offsets(taps[6], x, anchor, mask), _tap_offsets(taps[7], x, anchor, mask)),
    )


@inline
def _tap_offsets(tap: Tap, x: int, anchor: Lanes, mask: int) -> Lanes:
    levels, shift = tap
    return _offsets(convert(_load(levels, x), np.int16), anchor + shift, mask)


@inline
def _offsets(levels: Lanes, origin: Lanes, mask: int) -> Lanes:
    return where(levels == ABSENT, 0, shortest(levels * TICKS - origin, mask))


@inline
def shortest(offset: Lanes, mask: int) -> Lanes:
    """Return `offset`, or under `wrap` the shorter way round the circle. It is a number or a vector."""
    half = (mask + 1) >> 1
    return ((offset + half) & mask) - half


@inline
def _excess(offsets: Lanes) -> Lanes:
    """Return how far a guess is outside the interval whose centre lies at that offset from it."""
    return offsets - clipped(offsets, -HALF, HALF)


@inline
def _weighed_pair(pair: Lanes, weights: int) -> Lanes:
    return dot_pairs(pair, reinterpret(_words(weights), np.int16))


@inline
def _weighed(pairs: Pairs, weights: np.ndarray) -> Lanes:
    near = _weighed_pair(pairs[0], weights[0]) + _weighed_pair(pairs[1], weights[1])
    return near + _weighed_pair(pairs[2], weights[2]) + _weighed_pair(pairs[3], weights[3])


@inline
def _recall(memory: np.ndarray) -> Pairs:
    return _load_pairs(memory[0], 0), _load_pairs(memory[1], 0), _load_pairs(memory[2], 0), _load_pairs(memory[3], 0)


@inline
def _distances(ours: Pairs, theirs: Pairs) -> Pairs:
    near = absolute(ours[0] - theirs[0]), absolute(ours[1] - theirs[1])
    return near[0], near[1], absolute(ours[2] - theirs[2]), absolute(ours[3] - theirs[3])


@inline
def _entries(expected: Lanes, spread: Lanes, mask: int) -> Lanes:
    """The context is the spread in half octaves, and how far the expected position leans from its interval's centre."""
    size = convert(minimum((spread >> (WEIGHT_BITS - 3)) + 1, 4096), np.float32)
    scale = packed(reinterpret(size * size, np.int32) >> 23, np.int16) - 127  # ⌊log₂⌋; exact, as the square is ≤ 2²⁴
    position = (expected + HALF) & mask
    lean = (position & (TICKS - 1)) - HALF
    return convert((scale * LEANS + (maximum(lean, lean ^ -1) >> 2)) << 8 | position >> 5, np.uint16)


@inline
def end_line(line: np.ndarray, columns: int) -> None:
    """Make the remaining entries idle."""
    for x in range(columns - columns % SAMPLES, len(line), SAMPLES):
        store(line, x, where(is_before(x, columns), _load(line, x), IDLE))


@inline
def keep_row(mask: int, line: np.ndarray, columns: int, levels: np.ndarray, memory: np.ndarray, plane: int) -> None:
    """Take a line of results into their row of the store, and remember how wrong the model was."""
    for index in range(len(line) // SAMPLES):
        x = index * SAMPLES
        results = where(is_before(x, columns), convert(_load(line, x), np.int16), ABSENT)
        store(levels, LEFT + x, convert(results, np.uint8))
        if plane + 1 < len(memory):
            last = memory[plane, index, _LAST]
            here, miss = _offsets(results, _load(last, 0), mask), _offsets(results, _load(last, SAMPLES), mask)
            store(last, 0, interleaved(here, _excess(miss)))
