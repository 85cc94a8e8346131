"""An observation as the network takes it. Stored weights depend on everything here, and on `interpolated`."""

from dataclasses import replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.format.settings import Overflow
from msdec.reconstruct.extents import axes, cells_in, inside, rescaled
from msdec.reconstruct.interpolate import fill_missing
from msdec.reconstruct.observation import Observation

OVERSHOOT = 1.05  # lets tanh reach the ends of an interval, where black and white lie
_COLOUR_UNIT = 0.25  # in Δ


class Inputs(NamedTuple):
    """Unlike observations, these stack across settings and prefixes. A cell is N×N pixels, as N² channels.

    Attributes:
        centres: Centres in units of Δ/2, with a border of one cell, shape (B, C·N², H/N + 2, W/N + 2). The network
            sees only their differences. Any `advice` follows, in as many channels again.
        facts: Interval widths, brightness, what is missing, and M, shape (B, C·N² + C + N² + 1, H/N, W/N). With
            `advice`, the widths are left out.
        anchor: The estimate for an output of zero, shape (B, C, H, W).
        radius: What an output of one adds to it.
        bounded: Where the output is confined to an interval, bool of shape (B, 1, H, W).
        unit: What an output of one adds to a demosaiced colour, shape (B, 1, 1, 1).
        inside: Which cells belong to a picture, shape (B, 1, H/N, W/N). None if all do.
        advice: How far the MRF's estimate is from `anchor`, for a network that follows it.
    """

    centres: Tensor
    facts: Tensor
    anchor: Tensor
    radius: Tensor
    bounded: Tensor
    unit: Tensor
    inside: Tensor | None
    advice: Tensor | None = None


class Intervals(NamedTuple):
    """What `Inputs` are made from. Unlike an `Observation`, each picture has its own M.

    Attributes:
        low: Float32 of shape (B, C, H, W), in whole cells.
        high: Likewise.
        centres: Likewise, with missing pixels interpolated.
        received: Bool of shape (B, 1, H, W).
        bits: M, float32 of shape (B, 1, 1, 1).
        guess: The MRF's estimate, for a network that follows it. It then stands in for a missing pixel's centre.
    """

    low: Tensor
    high: Tensor
    centres: Tensor
    received: Tensor
    bits: Tensor
    guess: Tensor | None = None


def network_inputs(seen: Observation, guess: Tensor | None = None, denoises: bool = False) -> Inputs:
    """Prepare `seen`, extended to whole cells."""
    block = seen.quantiser.block
    guess = None if guess is None else _extended(guess, seen)
    low, high = _extended(seen.low, seen), _extended(seen.high, seen)
    seen = replace(seen, low=low, high=high, extents=rescaled(seen.extents, block, block))
    intervals = Intervals(
        low=seen.low.float(),
        high=seen.high.float(),
        centres=fill_missing(seen.centres(), seen) if guess is None else seen.centres(),
        received=seen.received.expand(len(seen.low), 1, -1, -1),
        bits=torch.full((len(seen.low), 1, 1, 1), float(seen.quantiser.bits), device=seen.low.device),
        guess=guess,
    )
    return inputs_from(intervals, block, sign_of(seen), rescaled(seen.extents, block), denoises)


def sign_of(seen: Observation) -> int:
    """`subtract` is `clamp` on the negative picture. Showing it so spares the network a second order of shifts."""
    return -1 if seen.quantiser.overflow is Overflow.SUBTRACT else 1


def colour_unit(seen: Observation) -> float:
    """`Inputs.unit`."""
    return seen.quantiser.step * sign_of(seen) * _COLOUR_UNIT


def inputs_from(
    intervals: Intervals, block: int, sign: int = 1, cell_extents: Tensor | None = None, denoises: bool = False
) -> Inputs:
    """For a network that `denoises`, every interval has the radius of an ordinary one, and confines nothing."""
    low, high, centres, received, bits, guess = intervals
    step = 2 ** (8 - bits)
    if guess is not None:
        guess = guess.clamp(low, high)
        centres = centres.where(received, guess)
    anchor = ((low + high) / 2).where(received, centres)
    cells = F.pixel_unshuffle((centres - 127.5) * (2 * sign / step), block)
    brightness = cells.unflatten(1, (low.shape[1], -1)).mean(2) * (step / 256)
    missing = F.pixel_unshuffle((~received).float(), block)
    facts = [brightness, missing, (bits - 3).expand_as(missing[:, :1])]
    advice = None if guess is None else guess - anchor
    if advice is None:
        facts.insert(0, F.pixel_unshuffle(((high - low + 1) * (2 / step) - 2) * received, block))
    else:
        cells = torch.cat([cells, F.pixel_unshuffle(advice * (2 * sign / step), block)], 1)
    span = (step - 1).expand_as(low) if denoises else high - low
    return Inputs(
        centres=_with_border(cells, cell_extents),
        facts=torch.cat(facts, 1),
        anchor=anchor,
        radius=(span * (OVERSHOOT / 2)).where(received, step) * sign,
        bounded=torch.zeros_like(received) if denoises else received,
        unit=step * (sign * _COLOUR_UNIT),
        inside=None if cell_extents is None else inside(cells, cell_extents),
        advice=advice,
    )


def _extended(image: Tensor, seen: Observation) -> Tensor:
    """Complete ragged cells from the cells before them, which have the same shifts, or else from the edge."""
    block = seen.quantiser.block
    for axis in axes(image, seen.extents):
        length = image.shape[axis.dimension]
        if torch.compiler.is_exporting() or seen.extents is not None or length % block:  # an export serves any size
            places = axis.places(cells_in(length, block) * block)
            stand_ins = torch.where(axis.length > block, places - block, axis.length - 1)
            places = places.where(places < axis.length, stand_ins)
            image = axis.take(image, places)
    return image


def _with_border(cells: Tensor, extents: Tensor | None) -> Tensor:
    """Repeat each picture's outermost cells."""
    if extents is None:
        return F.pad(cells, (1, 1, 1, 1), mode="replicate")
    for axis in axes(cells, extents):
        places = axis.places(cells.shape[axis.dimension] + 2, -1)
        cells = axis.take(cells, torch.minimum(places, axis.length - 1))
    return cells
