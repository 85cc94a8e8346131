"""Where a picture is drawn: each row of tiles is sorted into kinds, and running sums count them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from msdec.jit import inline, kernel, narrow, unsigned
from msdec.kernels.cpu.observation import nearest_within
from msdec.kernels.cpu.planes import planes, shaped_as
from msdec.reconstruct.drawings import DOUBT, EDGE_SOFTS, RADIUS, SOFT_WEIGHT, STEEPNESS, Shares
from msdec.reconstruct.observation import Observation

_REPEATS, _SOFTS, _HARDS = range(3)


class _Scratch(NamedTuple):
    """For one picture.

    Attributes:
        lines: The greatest low and 255 − high down a row of tiles, uint8 of shape (2, whole width).
        tiles: Each tile's low and gap, after one that is outside; int32 of shape (2, 1 + columns).
        counts: Of each kind in each tile, between zeros; int32 of shape (rows, 3, columns + 2·RADIUS).
        down: Those, summed down the window's rows.
        sums: And across its columns; shape (3, columns).
        widest: The greatest gap of a tile in any channel, or 0; int32 of shape (rows, columns).
    """

    lines: np.ndarray
    tiles: np.ndarray
    counts: np.ndarray
    down: np.ndarray
    sums: np.ndarray
    widest: np.ndarray


def drawn(seen: Observation, shares: Shares) -> Tensor:
    block = seen.quantiser.block
    count, _, height, width = seen.low.shape
    rows, columns = -(-height // block), -(-width // block)
    padded = columns + 2 * RADIUS
    scratch = _Scratch(
        lines=np.empty((2, columns * block), np.uint8),
        tiles=np.empty((2, 1 + columns), np.int32),
        counts=np.empty((rows, 3, padded), np.int32),
        down=np.empty((3, padded), np.int32),
        sums=np.empty((3, columns), np.int32),
        widest=np.empty((rows, columns), np.int32),
    )
    lows, highs = (planes(it).reshape(it.shape) for it in (seen.low, seen.high))
    weights = np.empty((count, 1, rows, columns), np.float32)
    for low, high, own in zip(lows, highs, weights, strict=True):
        _count_kinds(low, high, block, seen.quantiser.step, scratch)
        _weigh(scratch, len(low), seen.quantiser.step, np.array(shares, np.float32), own[0])
    return torch.from_numpy(weights)


def blend(seen: Observation, estimate: Tensor, other: Tensor, weights: Tensor) -> Tensor:
    low, high = planes(seen.low), planes(seen.high)
    block = seen.quantiser.block
    shares = planes(weights).repeat(block, 2)
    result = np.empty_like(low)
    _blend(low, high, planes(estimate), planes(other), shares, block, result)
    return shaped_as(result, estimate)


@kernel
def _blend(
    lows: np.ndarray,
    highs: np.ndarray,
    estimates: np.ndarray,
    others: np.ndarray,
    shares: np.ndarray,
    block: int,
    results: np.ndarray,
) -> None:
    """`shares` has a line of pixels for each picture's every row of tiles."""
    count, height, width = lows.shape
    channels = count // len(shares)
    for plane in range(count):
        for y in range(height):
            low, high, estimate, other = lows[plane, y], highs[plane, y], estimates[plane, y], others[plane, y]
            share, result = shares[plane // channels, y // block], results[plane, y]
            for x in range(width):
                value = estimate[x] + share[x] * (np.float32(other[x]) - estimate[x])
                result[x] = nearest_within(value, low[x], high[x])


@kernel
def _count_kinds(low: np.ndarray, high: np.ndarray, block: int, step: int, scratch: _Scratch) -> None:
    scratch.counts.fill(0)
    scratch.widest.fill(0)
    lows, gaps = scratch.tiles[0], scratch.tiles[1]
    for channel in range(len(low)):
        for row in range(len(scratch.counts)):
            _bound_row(low[channel], high[channel], row, block, scratch)
            counts, widest = scratch.counts[row], scratch.widest[row]
            repeats, softs, hards = counts[_REPEATS, RADIUS:], counts[_SOFTS, RADIUS:], counts[_HARDS, RADIUS:]
            for x in range(len(gaps) - 1):
                gap, before = gaps[x + 1], gaps[x]
                both_flat = (gap <= 0) & (gap > -255) & (before <= 0) & (before > -255)
                is_alike = lows[x + 1] == lows[x]
                repeats[x] += both_flat & is_alike
                softs[x] += (both_flat > is_alike) | ((gap > 0) & (gap <= narrow(step // 4)))
                hards[x] += gap > narrow(step)
            for x in range(len(widest)):
                widest[x] = max(widest[x], gaps[x + 1])


@inline
def _bound_row(low: np.ndarray, high: np.ndarray, row: int, block: int, scratch: _Scratch) -> None:
    greatest, room = scratch.lines[0], scratch.lines[1]
    scratch.lines.fill(0)
    for y in range(row * block, min((row + 1) * block, len(low))):
        for x in range(low.shape[1]):
            greatest[x] = max(greatest[x], low[y, x])
            room[x] = max(room[x], np.uint8(high[y, x] ^ np.uint8(255)))
    scratch.tiles[1, 0] = -255
    for column in range(scratch.tiles.shape[1] - 1):
        tile_low = tile_room = np.uint8(0)
        for x in range(column * block, (column + 1) * block):
            tile_low, tile_room = max(tile_low, greatest[unsigned(x)]), max(tile_room, room[unsigned(x)])
        scratch.tiles[0, column + 1] = tile_low
        scratch.tiles[1, column + 1] = narrow(tile_low) + narrow(tile_room) - 255


@kernel
def _weigh(scratch: _Scratch, channels: int, step: int, shares: np.ndarray, weights: np.ndarray) -> None:
    texture, plain, drawing = shares[0], shares[1], shares[2]
    doubt, edge_softs = np.float32(DOUBT * channels), narrow(EDGE_SOFTS * channels)
    rows, columns = weights.shape
    down, sums = scratch.down.reshape(-1), scratch.sums
    down.fill(0)
    for row in range(-RADIUS, rows):
        if row + RADIUS < rows:
            _add(scratch.counts[row + RADIUS].reshape(-1), 1, down)
        if row > RADIUS:
            _add(scratch.counts[row - RADIUS - 1].reshape(-1), -1, down)
        if row < 0:
            continue
        sums.fill(0)
        for kind in range(3):
            for offset in range(2 * RADIUS + 1):
                _add(scratch.down[kind, offset:], 1, sums[kind])
        for x in range(columns):
            evidence = min(sums[_REPEATS, x], sums[_HARDS, x])
            ratio = np.float32(STEEPNESS * (evidence - SOFT_WEIGHT * sums[_SOFTS, x])) / (np.float32(evidence) + doubt)
            widest = scratch.widest[row, x]
            is_plain = (widest > narrow(step)) | ((widest == 0) & (sums[_SOFTS, x] > edge_softs))
            least = plain if is_plain else texture * np.float32(widest > 0)
            weights[row, x] = least + min(max(ratio, np.float32(0)), np.float32(1)) * (drawing - least)


@inline
def _add(source: np.ndarray, factor: int, target: np.ndarray) -> None:
    for x in range(len(target)):
        target[x] += narrow(factor) * source[x]
