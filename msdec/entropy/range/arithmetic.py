"""Adaptive binary arithmetic coding of "is it this level?", from the likeliest level outwards.

One set of functions runs in both directions, so the encoder and the decoder cannot drift apart. `words` is a decoder's
`Wavefront.words` as far as its limit, or room for an encoder's 17-bit words. A position stops at the last of them.
"""

import numpy as np

from msdec.entropy.range.model import LEFTS, RANKS
from msdec.entropy.range.predict import shortest
from msdec.jit import inline, unsigned, wide

WHOLE, LEAST = 1 << 48, 1 << 32  # the range stays between these, and moves by 16-bit words
ADAPTATION = 7  # a probability moves by 1/128 of the way towards each outcome
FARTHEST_LEFT = LEFTS // 2  # levels between a sample's nearest level and its left neighbour's that are told apart

# The low end of the range when encoding, or the code's distance above it when decoding; the range; the word's position.
State = tuple[int, int, int]


@inline
def code_line(
    line: np.ndarray,
    truths: np.ndarray,
    top: int,
    mask: int,
    odds: np.ndarray,
    words: np.ndarray,
    at: State,
    decoding: bool,
) -> State:
    """Code as many samples as there are `truths`, which a decoder ignores, and put their levels in the line.

    Args:
        mask: As the model's, but in levels.
    """
    state, level = at, wide(line[0] & 255) >> 1
    for x in range(len(truths)):
        entry, truth = wide(line[x]), wide(truths[x])
        nearest, side = (entry & 255) >> 1, 2 * (entry & 1) - 1
        steps = max(-FARTHEST_LEFT, min(shortest(level - nearest, mask) * side, FARTHEST_LEFT))
        context = ((entry >> 8) * LEFTS + FARTHEST_LEFT + steps) * RANKS
        found, state = _code_answer(nearest == truth, odds, context, words, state, decoding)
        level = nearest
        rank, unasked = 0, top
        while not found:  # ask about the levels on either side in turn; the last one left needs no question
            rank += 1
            level, side = (nearest + side * ((rank + 1) >> 1)) & mask, -side
            if 0 <= level <= top:
                unasked -= 1
                if unasked == 0:
                    break
                slot = context + (rank if rank < RANKS else RANKS - 2 + (rank & 1))
                found, state = _code_answer(level == truth, odds, slot, words, state, decoding)
        line[x] = level
    return state


@inline
def _code_answer(
    yes: bool, odds: np.ndarray, slot: int, words: np.ndarray, state: State, decoding: bool
) -> tuple[bool, State]:
    """Code one answer, and learn from it. When decoding, `yes` is ignored and the answer comes from the words."""
    value, span, position = state
    chance = wide(odds[unsigned(slot)])
    split = (span >> 16) * chance
    if decoding:
        yes = value < split
    if yes:
        span, chance = split, chance + ((65536 - chance) >> ADAPTATION)
    else:
        value, span, chance = (
            value - split if decoding else value + split,
            span - split,
            chance - (chance >> ADAPTATION),
        )
    odds[unsigned(slot)] = chance
    if span < LEAST:
        if decoding:
            value = value << 16 | wide(words[position]) >> 16
        else:
            words[position], value = value >> 32, (value & (LEAST - 1)) << 16
        span, position = span << 16, min(position + 1, len(words) - 1)
    return yes, (value, span, position)
