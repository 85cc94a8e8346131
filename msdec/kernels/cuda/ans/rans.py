"""Reading one row of a slab from its part. The rANS states are a warp's registers, one in each lane."""

import triton
import triton.language as tl

from msdec.entropy.ans import model as spec
from msdec.entropy.ans.stripes import LEAST_STATE, MOST_LANES
from msdec.kernels.cuda.ans.model import CENTRE_BIT, SIDE_BIT

WARP = tl.constexpr(MOST_LANES)
_LEAST_STATE, _PRECISION = tl.constexpr(LEAST_STATE), tl.constexpr(spec.PRECISION)
_MOST_ENDS = tl.constexpr(spec.RANKS - 1)
_SLOTS, _CONTEXT_MASK = tl.constexpr(1 << _PRECISION.value), tl.constexpr((1 << SIDE_BIT.value) - 1)


@triton.jit
def word_at(data: tl.tensor, place: tl.tensor, end: tl.tensor, wanted: tl.tensor) -> tl.tensor:
    wanted &= place + 1 < end
    return tl.load(data + place, wanted, 0).to(tl.uint32) | tl.load(data + place + 1, wanted, 0).to(tl.uint32) << 8


@triton.jit
def read_stored(
    levels: tl.tensor, columns: tl.tensor, data: tl.tensor, place: tl.tensor, flips: int, TOP: tl.constexpr
) -> tl.tensor:
    """Copy a row into `levels`. Gives each lane's greatest level. A stored part is exactly as long as its samples."""
    greatest = tl.zeros((WARP,), tl.int32)
    for left in range(0, columns, WARP):
        x = left + tl.arange(0, WARP)
        level = tl.load(data + place + x, x < columns, 0).to(tl.int32)
        greatest, level = tl.maximum(greatest, level), tl.minimum(level, TOP)
        tl.store(levels + x, tl.where(flips != 0, TOP - level, level).to(tl.int8), x < columns)
    return greatest


@triton.jit
def read_coded(
    levels: tl.tensor,
    predictions: tl.tensor,
    position: tl.tensor,
    columns: tl.tensor,
    code: tl.tuple,
    states: tl.tensor,
    place: tl.tensor,
    TOP: tl.constexpr,
    WRAPS: tl.constexpr,
) -> tuple:
    """Decode the row that starts at `position`. Gives the new states and place, and each lane's greatest rank.

    Args:
        code: The bytes, the part's end, its family's `Tables.ends`, and the number of states.
    """
    data, end, ends, count = code
    lane, greatest = tl.arange(0, WARP), tl.zeros((WARP,), tl.int32)
    states = tl.gather(states, (lane + position) & (count - 1), 0)  # so that lane 0 has the first sample's
    for left in range(position, position + columns, count):
        is_active = lane < tl.minimum(count, position + columns - left)
        prediction = tl.load(predictions + left + lane, is_active, 0)
        slot = (states & (_SLOTS - 1)).to(tl.int32)
        rank, begin, after = _rank_at(slot, ends + (prediction & _CONTEXT_MASK) * (_MOST_ENDS // 4), TOP)
        stepped = (after - begin).to(tl.uint32) * (states >> _PRECISION) + (slot - begin).to(tl.uint32)
        is_low = is_active & (stepped < _LEAST_STATE)
        taken = tl.cumsum(tl.where(is_low, 2, 0))
        stepped = tl.where(is_low, stepped << 16 | word_at(data, place + taken - 2, end, is_low), stepped)
        states, place = tl.where(is_active, stepped, states), place + tl.max(taken)
        greatest = tl.where(is_active, tl.maximum(greatest, rank), greatest)
        tl.store(levels + left + lane, _level_of(tl.minimum(rank, TOP), prediction, TOP, WRAPS).to(tl.int8), is_active)
    return tl.gather(states, (lane - position) & (count - 1), 0), place, greatest


@triton.jit
def _rank_at(slot: tl.tensor, ends: tl.tensor, TOP: tl.constexpr) -> tuple:
    """The rank that has `slot`, and where its slots begin and end. No load waits for the state."""
    rank, begin, after = slot * 0, slot * 0, slot * 0 + _SLOTS
    for index in tl.static_range(TOP + 1 if TOP < _MOST_ENDS else _MOST_ENDS):
        if index % 4 == 0:
            four = tl.load(ends + index // 4)
        end = (four >> 16 * (index % 4)).to(tl.int32) & 0xFFFF
        is_past = end <= slot
        rank, begin = tl.where(is_past, index + 1, rank), tl.where(is_past, end, begin)
        after = tl.where(is_past, after, tl.minimum(after, end))
    return rank, begin, after


@triton.jit
def _level_of(rank: tl.tensor, prediction: tl.tensor, TOP: tl.constexpr, WRAPS: tl.constexpr) -> tl.tensor:
    """As `definition.level_of`."""
    centre, distance = prediction >> CENTRE_BIT, (rank + 1) >> 1
    level = tl.where((rank ^ prediction >> SIDE_BIT) & 1 == 1, centre + distance, centre - distance)
    bounded = tl.where(rank > 2 * centre, rank, tl.where(rank > 2 * (TOP - centre), TOP - rank, level))
    return level & TOP if WRAPS else bounded
