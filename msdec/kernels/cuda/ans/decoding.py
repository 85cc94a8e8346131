"""The launches that decode a batch of stripes. Their number depends on the layout and the subimages alone."""

from functools import partial

import torch
import triton
import triton.language as tl
from torch import Tensor

from msdec.entropy.ans import model as spec
from msdec.entropy.ans.stripes import STATE_BYTES
from msdec.format.header import quantiser_of
from msdec.format.settings import Overflow
from msdec.kernels.cuda.ans.cutting import cut
from msdec.kernels.cuda.ans.model import RUN, network_of, predict
from msdec.kernels.cuda.ans.rans import WARP, read_coded, read_stored, word_at
from msdec.kernels.cuda.ans.stripe import (
    ABSENT,
    COLUMNS,
    FIRST,
    LANES,
    PICTURE,
    SUBIMAGES,
    part_of,
    slab_size,
    slabs_of,
)
from msdec.kernels.cuda.ans.tables import tables_on
from msdec.kernels.cuda.launch import WARPS, kernel, start
from msdec.kernels.payloads import Decoded, Stripes

_STATE_BYTES, _CONTEXTS = tl.constexpr(STATE_BYTES), tl.constexpr(spec.CONTEXTS)
_SHARE = tl.constexpr(8 * RUN.value)  # positions for which a program loads its network
_PROGRESS = tl.constexpr(2 * WARP.value)  # a stripe's numbers between launches: its states, and its place in each part


def decode_payloads(batch: Stripes, stripes: Tensor, data: Tensor) -> Decoded:
    """See `DecodePayloads`."""
    header, device, count = batch.header, stripes.device, len(stripes)
    quantiser, planes = quantiser_of(header), len(header.layout.planes)
    *networks, ends, order = tables_on(device, header.table, header.layout, header.bits)
    levels = torch.full((batch.positions * planes * spec.PASSES,), ABSENT.value, dtype=torch.int8, device=device)
    faults = torch.zeros(batch.pictures, dtype=torch.uint8, device=device)
    predictions, progress = stripes.new_empty(batch.positions), stripes.new_empty((count, _PROGRESS.value))
    start(begin_kernel, count, stripes, data, progress, faults, num_warps=1)

    shared = levels, predictions, stripes, data, *networks
    spacing = spec.PERIOD * (2 if header.layout.is_bayer else 1)
    shares = triton.cdiv(batch.widest_span, _SHARE.value)
    rule = {"PLANES": planes, "WRAPS": header.overflow is Overflow.WRAP}
    flips = int(header.overflow is Overflow.SUBTRACT)
    for subimage, slabs in enumerate(order[: batch.subimages]):
        for slab in slabs:
            arguments = *shared, subimage, slab.number, slab.top, slab.left, spacing, header.bits
            if not slab.is_serial:
                start(
                    predict_kernel,
                    count * shares,
                    *arguments,
                    quantiser.top,
                    shares,
                    **rule,
                    num_warps=WARPS,
                    num_stages=1,
                )
            arguments += ends, progress, faults, flips, int(slab is slabs[-1])
            shape = {"TOP": quantiser.top, "PREDICTS": slab.is_serial, "num_warps": WARPS if slab.is_serial else 1}
            start(read_kernel, count, *arguments, **rule, **shape, num_stages=1)
    return Decoded(faults, partial(cut, header, levels, stripes))


@kernel
def begin_kernel(stripes: tl.tensor, data: tl.tensor, progress: tl.tensor, faults: tl.tensor) -> None:
    """Check each part's first bytes, find where its words begin, and take the states from the first coded one."""
    stripe, progress = stripes + tl.program_id(0) * COLUMNS, progress + tl.program_id(0) * _PROGRESS
    lane, count, subimages = tl.arange(0, WARP), tl.load(stripe + LANES), tl.load(stripe + SUBIMAGES)
    states, state_bytes, is_faulty = tl.zeros((WARP,), tl.uint32), count * _STATE_BYTES, subimages < 0
    for subimage in range(subimages):
        place, end, is_stored, family = part_of(stripe, subimage, data)
        if not is_stored:
            is_faulty |= (tl.load(data + place, place < end, 0) != family) | ((end - place) % 2 == 0)
            first, is_given = place + 1 + lane * _STATE_BYTES, lane * _STATE_BYTES < state_bytes
            states |= word_at(data, first, end, is_given) | word_at(data, first + 2, end, is_given) << 16
            place, state_bytes = place + 1 + state_bytes, 0
        tl.store(progress + WARP + subimage, place)
    tl.store(progress + lane, states.to(tl.int32, bitcast=True))
    tl.store(faults + tl.load(stripe + PICTURE), 1, is_faulty)


@kernel
def predict_kernel(
    levels: tl.tensor,
    predictions: tl.tensor,
    stripes: tl.tensor,
    data: tl.tensor,
    taps: tl.tensor,
    weights: tl.tensor,
    integers: tl.tensor,
    subimage: int,
    slab: int,
    top: int,
    left: int,
    spacing: int,
    bits: int,
    top_level: int,
    shares: int,
    PLANES: tl.constexpr,
    WRAPS: tl.constexpr,
) -> None:
    """One program a share of a stripe's positions."""
    stripe, first = stripes + tl.program_id(0) // shares * COLUMNS, tl.program_id(0) % shares * _SHARE
    slabs = slabs_of(levels, stripe, PLANES)
    rows, _ = slab_size(stripe, subimage, top, left, spacing)
    _, _, is_stored, family = part_of(stripe, subimage, data)
    positions = tl.where(is_stored, 0, rows * slabs[2])
    if first < positions:
        network = network_of((taps, weights, integers), slabs, family, slab, PLANES)
        predictions += tl.load(stripe + FIRST)
        for run in range(first, tl.minimum(first + _SHARE, positions), RUN):
            position = run + tl.arange(0, RUN)
            found = predict(slabs, network, slab, tl.minimum(position, positions - 1), bits, top_level, PLANES, WRAPS)
            tl.store(predictions + position, found, position < positions)


@kernel
def read_kernel(
    levels: tl.tensor,
    predictions: tl.tensor,
    stripes: tl.tensor,
    data: tl.tensor,
    taps: tl.tensor,
    weights: tl.tensor,
    integers: tl.tensor,
    subimage: int,
    slab: int,
    top: int,
    left: int,
    spacing: int,
    bits: int,
    ends: tl.tensor,
    progress: tl.tensor,
    faults: tl.tensor,
    flips: int,
    is_last: int,
    PLANES: tl.constexpr,
    WRAPS: tl.constexpr,
    TOP: tl.constexpr,
    PREDICTS: tl.constexpr,
) -> None:
    """One program a stripe. If it `PREDICTS`, it does so for each row before it reads that."""
    stripe, progress = stripes + tl.program_id(0) * COLUMNS, progress + tl.program_id(0) * _PROGRESS
    if subimage >= tl.load(stripe + SUBIMAGES):
        return
    slabs = slabs_of(levels, stripe, PLANES)
    own, pitch, predictions = slabs[0] + slab * slabs[1], slabs[2], predictions + tl.load(stripe + FIRST)
    rows, columns = slab_size(stripe, subimage, top, left, spacing)
    _, end, is_stored, family = part_of(stripe, subimage, data)
    code = data, end, ends + family * _CONTEXTS * 4, tl.load(stripe + LANES)
    if PREDICTS:
        network = network_of((taps, weights, integers), slabs, family, slab, PLANES)
    lane, greatest = tl.arange(0, WARP), tl.zeros((WARP,), tl.int32)
    states, place = tl.load(progress + lane).to(tl.uint32, bitcast=True), tl.load(progress + WARP + subimage)
    for row in range(rows):
        position = row * pitch
        if is_stored:
            seen = read_stored(own + position, columns, data, place, flips, TOP)
            place += columns
        else:
            if PREDICTS:
                tl.debug_barrier()  # the row above is complete
                for first in range(0, columns, RUN):
                    x = first + tl.arange(0, RUN)
                    found = predict(
                        slabs, network, slab, position + tl.minimum(x, columns - 1), bits, TOP, PLANES, WRAPS
                    )
                    tl.store(predictions + position + x, found, x < columns)
                tl.debug_barrier()
            states, place, seen = read_coded(own, predictions, position, columns, code, states, place, TOP, WRAPS)
        greatest = tl.maximum(greatest, seen)
    tl.debug_barrier()  # every thread has read the progress
    tl.store(progress + lane, states.to(tl.int32, bitcast=True))
    tl.store(progress + WARP + subimage, place)
    tl.store(faults + tl.load(stripe + PICTURE), 1, (tl.max(greatest) > TOP) | ((is_last != 0) & (place != end)))
