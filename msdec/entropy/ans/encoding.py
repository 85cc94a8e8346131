"""The kernels that encode one stripe. rANS is a stack, so they work from the last sample to the first."""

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
    load_model,
    starts_of,
)
from msdec.entropy.ans.predict import BLOCK, NetworkScratch, Program, begin_pass, load_block, predict_block, rank_of
from msdec.entropy.ans.store import ABSENT, ROWS, SlabStore
from msdec.jit import kernel, prefer_wide_vectors, simd, wide

COST_BITS = 10  # costs are in 1024ths of a bit

_COSTS_AT_ONCE = 8  # a whole vector, of which a style's families are the first

_load_costs = simd.loader(_COSTS_AT_ONCE)


class Codes(NamedTuple):
    """By symbol, which is `context * RANKS + rank`.

    Attributes:
        spans: uint32 of shape (FAMILIES, symbols): the first slot, and in the high half, the frequency.
        costs: uint16, one for each family in turn.
    """

    spans: np.ndarray
    costs: np.ndarray


@cache
def codes_of(table: int) -> Codes:
    frequencies = load_model(table).frequencies.reshape(FAMILIES, -1)
    starts = starts_of(table)[..., :-1].reshape(FAMILIES, -1)
    costs = (PRECISION << COST_BITS) - _logarithms(frequencies.T.astype(np.int64, order="C"))
    return Codes(
        (starts | frequencies << 16).astype(np.uint32), np.pad(costs.astype(np.uint16).ravel(), (0, _COSTS_AT_ONCE))
    )


def _logarithms(counts: np.ndarray) -> np.ndarray:
    """log₂, one bit at a time by squaring. In integers, so that every machine chooses the same family."""
    result = np.frexp(counts)[1].astype(np.int64) - 1
    mantissa = counts << (30 - result)
    for _ in range(COST_BITS):
        mantissa = mantissa * mantissa >> 30
        bit = mantissa >> 31
        result = 2 * result + bit
        mantissa >>= bit
    return result


@kernel
def find_symbols(
    program: Program, store: SlabStore, scratch: NetworkScratch, style: int, subimage: int, symbols: np.ndarray
) -> int:
    """Fill int16 `symbols` with whole blocks, ABSENT between the rows. Returns how many it wrote."""
    prefer_wide_vectors()
    count = 0
    for number in range(subimage * PASSES_PER_SUBIMAGE, (subimage + 1) * PASSES_PER_SUBIMAGE):
        for slab in range(number, len(store.passes), PASSES):
            begin_pass(program, store, scratch, style, slab)
            own = store.levels[slab * store.span + store.origin :]
            for position in range(0, store.passes[slab, ROWS] * store.pitch, BLOCK):
                level = load_block(own, position)
                centre, side, context = predict_block(program, store, scratch, style, slab, position)
                symbol = context * RANKS + simd.convert(rank_of(program, level, centre, side), np.int16)
                simd.store(symbols, count, simd.where(level == ABSENT, ABSENT, symbol))
                count += BLOCK
    return count


@kernel
def _add_costs(codes: Codes, style: int, symbols: np.ndarray, totals: np.ndarray) -> None:
    sums = _load_costs(totals, 0)
    for symbol in symbols:
        if symbol != ABSENT:
            costs = _load_costs(codes.costs, wide(symbol) * FAMILIES + style * FAMILIES_PER_STYLE)
            sums = sums + simd.convert(costs, np.int64)
    simd.store(totals, 0, sums)


def family_costs(codes: Codes, style: int, symbols: np.ndarray) -> list[int]:
    """What `symbols` would cost in each family of the style."""
    totals = np.zeros(_COSTS_AT_ONCE, np.int64)
    _add_costs(codes, style, symbols, totals)
    return totals[:FAMILIES_PER_STYLE].tolist()


@kernel
def push_symbols(codes: Codes, family: int, symbols: np.ndarray, states: np.ndarray, words: np.ndarray) -> int:
    """Code `symbols`. Returns where the code begins in uint16 `words`."""
    spans, place = codes.spans[family], len(words)
    for index in range(len(symbols) - 1, -1, -1):
        if symbols[index] != ABSENT:
            lane = index & (len(states) - 1)
            state, span = wide(states[lane]), wide(spans[np.uint16(symbols[index])])
            frequency = span >> 16
            if state >> (32 - PRECISION) >= frequency:
                place -= 1
                words[place] = state & 0xFFFF
                state >>= 16
            quotient = wide(np.uint32(state) // np.uint32(frequency))
            states[lane] = (quotient << PRECISION) + state - quotient * frequency + (span & 0xFFFF)
    return place
