"""A `Field` as the kernel takes it: in ticks, with every factor between −1 and 1. See Note [One kernel, two types]."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch

from msdec.jit.aligned import aligned_zeros
from msdec.jit.fixed_point import FRACTION_BITS
from msdec.kernels.cpu.lines import PAD, TICKS, pitch_for
from msdec.kernels.cpu.planes import cached_by_width
from msdec.reconstruct.mrf.field import Constants, Field, stiffness_of
from msdec.reconstruct.mrf.prior import FILTERS

# Where each four numbers begin in a channel's row of `Numbers.filters`.
AHEAD_TAP, BEHIND_TAP, LIMIT, BOOST, MIX = range(0, 5 * FILTERS, FILTERS)
UNMIX = MIX + FILTERS**2
# The columns of `Numbers.weighing`. From SENSITIVITY on there is one for each channel.
STRENGTH, POOLING, ROWS_ABOVE, ROWS_BELOW, SENSITIVITY = range(5)
# The places in `Numbers.others`. A *long* factor takes two: a whole number, and a fraction to add to it.
BLEND, STRETCH, STEEPEST, KNOTS, BENDS, MOST_OFFSET, INSET, UNBOUNDED = 0, 2, 3, 4, 7, 10, 11, 12

MOST_VALUE = 12_000  # ticks from mid-grey; the difference of two such fits in int16

_ONE = 1 << FRACTION_BITS
_MOST_FORCE = 8_000  # of the data term, or of all filters together, in the gradient's units; sums of four fit in int16
_MOST_ROUNDING = 2.5 * TICKS  # by `_rounding_bound`, of which no picture has shown more than half
_MOST_TRAVEL = 1.05  # ticks that a unit of the gradient moves a pixel in all steps. Its rounding can repeat in each
_MOST_STEPS = 64  # longer descents are not worth judging


class Numbers(NamedTuple):
    """The constants for one number of subimages. All but `weighing` are int16, or all are float32.

    A filter's response is a mix of the differences `AHEAD_TAP·(x[p + d] − x[p]) + BEHIND_TAP·(x[p − d] − x[p])`. Its
    pull is that response within ±`LIMIT`, times `BOOST`, times the pixel's weight.

    Attributes:
        filters: A row for each channel.
        weighing: float32 of shape (C, 4, columns).
        schedule: For each step, the long momentum of the next step, and then each channel's rate.
        mixes: Whether any filter uses more than its own direction. If none does, `MIX` is not applied.
    """

    filters: np.ndarray
    weighing: np.ndarray
    schedule: np.ndarray
    others: np.ndarray
    mixes: bool
    is_papers: bool


@lru_cache(maxsize=128)
@np.errstate(all="ignore")  # absurd constants give NaN, and the picture is still moved into its intervals
def numbers_for(field: Field, subimages: int, step: int, dtype: type) -> Numbers | None:
    """`step` is Δ. Returns None if int16 would not give the picture.

    It never does for a prefix, since no data term holds the missing samples against rounding.
    """
    is_fixed = dtype is np.int16
    if is_fixed and (subimages < len(field.constants.blend) - 1 or field.steps > _MOST_STEPS):
        return None
    own: Any = Constants._make(it[subimages].numpy().astype(float) for it in field.constants)
    is_taken = own.rates.any(0)
    own = own._replace(rates=own.rates[:, is_taken], momenta=own.momenta[is_taken])
    taps, mix, sizes = _normalised(own.filters, own.behind)
    gain = float(field.gains.max())
    pulls = own.strengths * sizes * gain  # at their limits
    greatest_pull = 2 * (pulls * _spans(taps, mix)).sum(1).max()
    most_offset = TICKS * (1.5 * step + 16)  # of a sample from its interval's core; far more than the prior pulls it
    stretch = _MOST_FORCE // most_offset  # an offset is multiplied by this before the data term's slope is taken
    unit = min(stretch * TICKS / max(field.slope.steepest, 1e-9), _MOST_FORCE / max(greatest_pull, 1e-9))

    limits = TICKS * own.widths / sizes
    if is_fixed:
        limits = limits.round().clip(min=1)
    slopes = unit * pulls / limits
    boosts, limits = np.floor(slopes * 1.001) + 1, limits.clip(max=_ONE - 1 if is_fixed else np.inf)
    rates, bends = own.rates.T * TICKS / unit, np.array(field.slope.bends) * unit / TICKS / stretch
    knots = np.array(field.slope.knots) * TICKS * stretch
    fits = max(rates.max(initial=0), abs(bends).max(), (limits * boosts).max() / _ONE) < 1
    is_steady = fits and rates.sum(0).max() <= _MOST_TRAVEL
    if is_fixed and not (is_steady and _rounding_bound(field, own, rates) <= _MOST_ROUNDING):
        return None

    def factors(values: np.ndarray) -> np.ndarray:
        return (values * _ONE).round().clip(1 - _ONE, _ONE - 1) if is_fixed else values

    def long(values: np.ndarray | float) -> np.ndarray:
        return np.stack([np.round(values), factors(values - np.round(values))], -1)

    flat_mixes = [factors(it).reshape(len(mix), -1) for it in (mix, mix.swapaxes(1, 2))]
    reached = np.broadcast_to(np.array(field.margins())[:, :2], (*sizes.shape, 2))
    strengths = slopes / boosts / gain * (_ONE if is_fixed else 1)
    weighing = np.dstack([strengths, own.pooling, reached, own.sensitivities * (sizes.T / TICKS) ** 2])
    others = [
        *long(own.blend),
        stretch,
        factors(np.array(field.slope.steepest * unit / TICKS / stretch)),
        *(knots.round().clip(max=_ONE - 1) if is_fixed else knots),
        *factors(bends),
        most_offset,
        (step - 1) * TICKS / 2,
        _ONE - 1 - MOST_VALUE if is_fixed else 1e30,
    ]
    return Numbers(
        filters=np.hstack([*factors(taps), limits, boosts, *flat_mixes]).astype(dtype, order="C"),
        weighing=weighing.astype(np.float32, order="C"),
        schedule=np.hstack([long(np.roll(own.momenta, -1)), factors(rates)]).astype(dtype, order="C"),
        others=np.array(others).astype(dtype),
        mixes=bool((mix * (1 - np.eye(FILTERS))).any()),
        is_papers=field.is_papers,
    )


def _normalised(filters: np.ndarray, behind: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the taps ahead and behind, the mix, and the size by which each filter has been divided.

    No factor is then over 1, and no response over twice the greatest difference of two pixels.
    """
    larger = np.maximum(abs(behind), 1)
    taps, mix = np.stack([1 / larger, behind / larger]), filters * larger[:, None]
    sizes = np.maximum(abs(mix).max(2), _spans(taps, mix) / 2).clip(min=1e-9)
    return taps, mix / sizes[..., None], sizes


def _spans(taps: np.ndarray, mix: np.ndarray) -> np.ndarray:
    """Return the sum of the magnitudes of each filter's outer taps."""
    return (abs(mix) * abs(taps).sum(0)[:, None]).sum(2)


def _rounding_bound(field: Field, own: Any, rates: np.ndarray) -> float:
    """Return how many ticks the rounding in all steps can add up to, if the energy were quadratic.

    A step rounds its move, and before that the terms of its gradient. The later steps multiply each such error by a
    polynomial in the curvature, which lies anywhere from zero to that of the data term and the prior together.
    """
    parts = (torch.from_numpy(it[None]) for it in (own.filters, own.behind, own.strengths / own.widths))
    stiffness = stiffness_of(*parts)[0].numpy() * float(field.gains.max())
    curvatures = np.linspace(0, 1, 65)[:, None, None] * (stiffness + field.slope.steepest)
    errors = np.zeros((len(curvatures), len(rates), len(stiffness)))  # from each step's rounding, in each channel
    earlier = errors.copy()
    for index, (rate, momentum) in enumerate(zip(own.rates.T, own.momenta, strict=True)):
        earlier, errors = errors, (errors + momentum * (errors - earlier)) * (1 - rate * curvatures)
        errors[:, index] = 1 + 8 * rates[index]
    return float(abs(errors).sum(1).max())


@cached_by_width
def gain_lines(field: Field, width: int) -> np.ndarray:
    """Return lines of shape (period, 4, pitch), which are zero where a filter reaches out of the picture's sides."""
    block = field.gains.shape[-1] if field.is_papers else 1  # a fitted prior's gains are all alike
    lines = aligned_zeros(block, FILTERS, pitch_for(width))
    for index, (_, _, left, right) in enumerate(field.margins()):
        columns = np.arange(left, width - right)
        lines[:, index, columns + PAD] = field.gains[index].numpy()[:block, columns % block]
    return lines
