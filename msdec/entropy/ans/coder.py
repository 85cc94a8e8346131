"""The `ans` coder on the CPU, one stripe after another."""

from collections.abc import Sequence

import numpy as np

from msdec.entropy.ans.decoding import decode_parts, new_rans_state, slots_of
from msdec.entropy.ans.definition import oriented
from msdec.entropy.ans.encoding import COST_BITS, codes_of, family_costs, find_symbols, push_symbols
from msdec.entropy.ans.model import FAMILIES_PER_STYLE, PASSES, PASSES_PER_SUBIMAGE, STYLES
from msdec.entropy.ans.predict import THIS_THREAD, program_for
from msdec.entropy.ans.store import ABSENT, SlabStore, copy_to, fill_from, new_store
from msdec.entropy.ans.stripes import LEAST_STATE, LENGTH_BYTES, Stripe, find_parts, join_parts, stripes_of
from msdec.format.header import Header, quantiser_of
from msdec.format.rectangle import Rectangle
from msdec.format.settings import Overflow

_BEHIND, _DOUBT = 16, 512 << COST_BITS  # a style may trail by one part in this many, and by this many bits more


def encode(header: Header, picture: np.ndarray, tables: np.ndarray, count: int) -> list[bytes]:
    return encode_stripes(header, stripes_of(header), picture, tables, count)


def encode_stripes(
    header: Header, stripes: Sequence[Stripe], picture: np.ndarray, tables: np.ndarray, count: int
) -> list[bytes]:
    tables = oriented(tables, quantiser_of(header)).astype(np.int8)
    parts = []
    for stripe in stripes:
        store = new_store(header, stripe)
        fill_from(store, np.array(picture[:, stripe.top : stripe.top + stripe.height], order="C"), tables)
        parts.append(_encode_stripe(header, stripe, store, count))
    return [join_parts(stripes, subimage, own) for subimage, own in enumerate(zip(*parts, strict=True))]


def _encode_stripe(header: Header, stripe: Stripe, store: SlabStore, count: int) -> list[bytes]:
    program, scratch = program_for(header.table, header.layout, quantiser_of(header)), THIS_THREAD.scratch
    symbols = np.empty((len(STYLES), len(store.levels) // PASSES * PASSES_PER_SUBIMAGE), np.int16)
    codes = codes_of(header.table)
    words = np.empty(max(stripe.samples), np.uint16)
    states = np.full(stripe.lanes, LEAST_STATE, np.uint32)
    parts = [b""] * count
    first_coded = None
    totals = dict.fromkeys(STYLES, 0)
    for subimage in reversed(range(count)):
        trial = states.copy()
        costs: dict[int, int] = {}  # by family
        for style in totals:
            length = find_symbols(program, store, scratch, style, subimage, symbols[style])
            own = family_costs(codes, style, symbols[style, :length])
            costs.update(enumerate(own, style * FAMILIES_PER_STYLE))
            totals[style] += min(own)
        totals = _still_in_the_race(totals)
        family = min(costs, key=costs.__getitem__)
        start = push_symbols(codes, family, symbols[family // FAMILIES_PER_STYLE, :length], trial, words)
        parts[subimage] = bytes([family]) + words[start:].astype("<u2").tobytes()
        if len(parts[subimage]) + states.nbytes + LENGTH_BYTES <= stripe.samples[subimage]:
            states, first_coded = trial, subimage
        else:
            parts[subimage] = _stored(header, store, subimage)
    if first_coded is not None:
        part = parts[first_coded]
        parts[first_coded] = part[:1] + states.astype("<u4").tobytes() + part[1:]
    return parts


def _still_in_the_race(totals: dict[int, int]) -> dict[int, int]:
    """Trying a style costs as much as decoding, so one that has fallen well behind is not tried again."""
    least = min(totals.values())
    return {style: total for style, total in totals.items() if total <= least + least // _BEHIND + _DOUBT}


def _stored(header: Header, store: SlabStore, subimage: int) -> bytes:
    by_pass = store.levels.reshape(-1, PASSES, store.span).swapaxes(0, 1)
    own = by_pass[subimage * PASSES_PER_SUBIMAGE : (subimage + 1) * PASSES_PER_SUBIMAGE]
    return oriented(own[own != ABSENT], quantiser_of(header)).tobytes()


class _Reader:
    def __init__(self, header: Header, wanted: Sequence[Rectangle]) -> None:
        self._header = header
        self._stripes = stripes_of(header)
        self._needed = [
            (index, stripe, new_store(header, stripe), new_rans_state(stripe.lanes))
            for index, stripe in enumerate(self._stripes)
            if stripe.is_needed_for(wanted)
        ]

    def decode(self, first: int, payloads: Sequence[bytes]) -> int:
        header = self._header
        program, slots = program_for(header.table, header.layout, quantiser_of(header)), slots_of(header.table)
        scratch, flips = THIS_THREAD.scratch, header.overflow is Overflow.SUBTRACT
        data = np.frombuffer(bytearray().join(payloads), np.uint8)
        bounds = find_parts(self._stripes, payloads, first)
        valid = len(bounds)
        table = np.array(bounds, np.int64).reshape(valid, len(self._stripes), 2)
        for index, _, store, rans in self._needed:
            valid = decode_parts(program, slots, store, scratch, rans, first, data, table[:valid], index, flips)
        return valid

    def levels(self, count: int) -> np.ndarray:
        header, quantiser = self._header, quantiser_of(self._header)
        shape = header.channels, header.height, header.width
        flips = header.overflow is Overflow.SUBTRACT
        levels = np.empty(shape, np.uint8)
        for _, stripe, store, _ in self._needed:
            rows = levels[:, stripe.top : stripe.top + stripe.height]
            if count < quantiser.subimages:
                rows.fill(quantiser.top if flips else 0)
            copy_to(store, levels, stripe.top, count)
            if flips:
                np.subtract(quantiser.top, rows, out=rows)
        return levels


def reader(header: Header, wanted: Sequence[Rectangle] = ()) -> _Reader:
    return _Reader(header, wanted)
