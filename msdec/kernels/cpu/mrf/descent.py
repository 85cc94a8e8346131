"""The pass down the picture."""

from functools import lru_cache

import numpy as np
from torch import Tensor

from msdec.jit import clear, kernel
from msdec.jit.aligned import aligned_empty, aligned_zeros
from msdec.kernels.cpu.mrf.rows import (
    PAD,
    WEIGHTS,
    RowConstants,
    RowScratch,
    load_row,
    store_row,
)
from msdec.kernels.cpu.mrf.step import add_data_term, move, pull
from msdec.kernels.cpu.mrf.weights import find_contrasts, weigh
from msdec.kernels.cpu.planes import cached_by_width, planes, shaped_as
from msdec.reconstruct.mrf.field import Field
from msdec.reconstruct.mrf.prior import FILTERS
from msdec.reconstruct.mrf.terms import as_descended
from msdec.reconstruct.observation import Observation


def descend(seen: Observation, start: Tensor, field: Field) -> Tensor:
    seen = as_descended(seen, field)
    channels, (height, width) = field.kind.channels, start.shape[2:]
    constants, gains = _constants(field, seen.subimages, seen.quantiser.step), _gains(field, width)
    pitch, under_way = gains.shape[-1], min(field.steps, height // 2 + 1)
    scratch = RowScratch(
        aligned_zeros(2 * under_way + 3, channels, WEIGHTS + FILTERS, pitch),
        aligned_zeros(under_way, channels, 2, pitch),
        aligned_zeros(3, channels, FILTERS, pitch),
        aligned_zeros(channels, FILTERS, pitch),
    )
    lows, highs, starts = (planes(it).reshape(-1, channels, height, width) for it in (seen.low, seen.high, start))
    results = aligned_empty(*starts.shape)
    for low, high, picture, result in zip(lows, highs, starts, results, strict=True):
        _descend(low, high, picture, constants, gains, scratch, result)
    return shaped_as(results, start)


@lru_cache(maxsize=64)
def _constants(field: Field, subimages: int, step: int) -> RowConstants:
    filters, behind, strengths, widths, sensitivities, pooling, blend, rates, momenta = (
        it[subimages].numpy().astype(np.float32) for it in field.constants
    )
    return RowConstants(
        filters=(filters / widths[..., None]).reshape(len(filters), -1),
        transposed=filters.swapaxes(1, 2).reshape(len(filters), -1),
        behind=behind,
        strengths=strengths,
        sensitivities=sensitivities * widths.T**2,
        pooling=pooling,
        rates=rates,
        momenta=np.roll(momenta, -1),
        rows_reached=np.array(field.margins())[:, :2].copy(),
        knots=tuple(np.array(field.slope.knots, np.float32)),
        bends=tuple(np.array(field.slope.bends, np.float32)),
        steepest=np.float32(field.slope.steepest),
        blend=np.float32(blend),
        spread=np.float32(step - 1),
        is_papers=field.is_papers,
    )


@cached_by_width
def _gains(field: Field, width: int) -> np.ndarray:
    """Return lines of shape (N, 4, pitch), which are zero where a filter would reach out of the picture's sides."""
    block = field.gains.shape[-1]
    lines = aligned_zeros(block, FILTERS, (width // PAD + 3) * PAD)
    for index, (_, _, left, right) in enumerate(field.margins()):
        columns = np.arange(left, width - right)
        lines[:, index, columns + PAD] = field.gains[index].numpy()[:, columns % block]
    return lines


@kernel
def _descend(
    low: np.ndarray,
    high: np.ndarray,
    start: np.ndarray,
    constants: RowConstants,
    gains: np.ndarray,
    scratch: RowScratch,
    result: np.ndarray,
) -> None:
    """Rows just outside the picture hold leftovers and have no weights. Passing one empties a step's carried lines."""
    channels, height, width = start.shape
    ring, steps = scratch.ring, len(constants.momenta)
    lag = 2 * steps + 1
    clear(scratch.contrasts[-1])
    for front in range(height + lag):
        if front < height:
            load_row(low, high, start, front, constants, ring[front % len(ring)])
        if 0 < front <= height + 1:
            find_contrasts(scratch, front - 1, height, width, constants, gains[(front - 1) % len(gains)])
        if 1 < front <= height + 2:
            weigh(scratch, front - 2, height, width, constants, gains[(front - 2) % len(gains)])
        for step in range(max(front - height - 1, 0) // 2, min(front // 2, steps)):
            y, carried = front - 2 - 2 * step, scratch.carried[step % len(scratch.carried)]
            above, here, below = ring[(y - 1) % len(ring)], ring[y % len(ring)], ring[(y + 1) % len(ring)]
            add_data_term(above, carried, constants, width)
            for channel in range(channels):
                pull(above[channel], here[channel], below[channel], constants, channel, scratch.spare[0], width)
                move(above[channel], scratch.spare[0], carried[channel], constants, channel, step, width)
        if front >= lag:
            store_row(ring[(front - lag) % len(ring)], front - lag, result)
