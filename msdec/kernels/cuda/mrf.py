"""The MRF: one launch for the weights, and one for each step. Both walk down strips.

Between launches, a colour picture is held as its opponent channels, and a warp works on one of them.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from msdec.kernels.cuda.demosaic import sites_of
from msdec.kernels.cuda.launch import clamp, extent, for_each_pixel, kernel, locate, parts_of, within
from msdec.kernels.cuda.observation import bin_of, interval, nearest_in_core
from msdec.kernels.cuda.strips import ROWS, WARP, beside, for_each_strip, locate_strip, zero_rows
from msdec.reconstruct.mrf.field import OPPONENTS, Field
from msdec.reconstruct.mrf.prior import FILTERS, Kind
from msdec.reconstruct.observation import Observation

_FILTERS = tl.constexpr(FILTERS)
_THIRD, _HALF, _SIXTH = (tl.constexpr(it[0]) for it in OPPONENTS)  # the square roots of ⅓, ½ and ⅙


def descend(seen: Observation, start: Tensor, field: Field) -> Tensor:
    constants, (batch, channels, height, width) = field.constants, start.shape
    x, ahead, next_ahead = (torch.empty(start.shape, dtype=torch.float32, device=start.device) for _ in range(3))
    weights = x.new_empty((batch, channels, FILTERS, height, width))
    known = (
        *parts_of(seen),
        seen.quantiser.step - 1.0,
        sites_of(seen.layout) if seen.layout and field.kind is Kind.MOSAIC else 0,
    )
    filters = constants.filters, constants.behind, constants.widths
    shape = {"COLOURS": field.kind.channels, "IS_MOSAIC": field.kind is Kind.MOSAIC}

    weighing = constants.strengths, constants.sensitivities, constants.pooling, constants.blend, field.gains
    arguments = *known, *filters, *weighing, start.contiguous(), x, ahead, weights, seen.quantiser.block
    for_each_strip(
        weigh_kernel, start.shape, 1, *arguments, MARGINS=sum(field.margins(), ()), IS_PAPERS=field.is_papers, **shape
    )
    slope = field.slope.steepest, *field.slope.knots, *field.slope.bends
    for step in range(field.steps):
        schedule = constants.rates, constants.momenta, step, field.steps
        for_each_strip(
            step_kernel, start.shape, 1, *known, *filters, *schedule, x, ahead, next_ahead, weights, *slope, **shape
        )
        ahead, next_ahead = next_ahead, ahead
    if field.kind is not Kind.GREY:
        for_each_pixel(colours_kernel, (batch, 1, height, width), x)
    return x


@triton.jit
def _extent(extents: tl.tensor, picture: tl.tensor, IS_MOSAIC: tl.constexpr) -> tuple:
    """That of the descended picture. A mosaic's table is of its planes."""
    rows, columns, subimages = extent(extents, picture)
    return rows * (1 + IS_MOSAIC), columns * (1 + IS_MOSAIC), subimages


@triton.jit
def _interval(
    known: tl.tuple, colour: tl.constexpr, y: tl.tensor, x: tl.tensor, mask: tl.tensor, IS_MOSAIC: tl.constexpr
) -> tuple:
    """Of one colour of a picture. `known` has its lows and highs, a mosaic's sites, and the height and width."""
    lows, highs, sites, height, width = known
    if IS_MOSAIC:
        plane = 2 * (y & 1) + (x & 1)
        place = (plane * (height // 2) + (y >> 1)) * (width // 2) + (x >> 1)
        mask &= (sites >> 2 * plane) & 3 == colour
    else:
        place = (colour * height + y) * width + x
    return interval(lows, highs, place, mask)


@triton.jit
def _basis(channel: tl.tensor, COLOURS: tl.constexpr) -> tuple:
    """Each colour's share in an opponent channel."""
    red = tl.where(channel == 0, _THIRD, tl.where(channel == 1, _HALF, _SIXTH))
    green = tl.where(channel == 0, _THIRD, tl.where(channel == 1, 0.0, -2 * _SIXTH))
    return (red, green, tl.where(channel == 1, -_HALF, red)) if COLOURS == 3 else (tl.full((), 1.0, tl.float32),)


@triton.jit
def _opponents(channels: tl.tuple) -> tuple:
    if len(channels) == 3:
        red, green, blue = channels
        channels = (red + green + blue) * _THIRD, (red - blue) * _HALF, (red + blue - 2 * green) * _SIXTH
    return channels


@triton.jit
def _colours(channels: tl.tuple) -> tuple:
    if len(channels) == 3:
        purple = channels[0] * _THIRD + channels[2] * _SIXTH
        green = channels[0] * _THIRD - channels[2] * (2 * _SIXTH)
        channels = purple + channels[1] * _HALF, green, purple - channels[1] * _HALF
    return channels


@triton.jit
def _numbers(table: tl.tensor, row: tl.tensor, COUNT: tl.constexpr) -> tuple:
    """One row of a table of constants."""
    numbers: tl.tuple = ()
    for index in tl.static_range(COUNT):
        numbers += (tl.load(table + row * COUNT + index),)
    return numbers


@triton.jit
def _responses(above: tl.tuple, here: tl.tuple, below: tl.tuple, filters: tl.tuple, behind: tl.tuple) -> tuple:
    """Of one channel's four filters. A row is its values left of the lane's column, in it, and right of it."""
    east = here[2] - here[1] + behind[0] * (here[0] - here[1])
    south = below[1] - here[1] + behind[1] * (above[1] - here[1])
    south_east = below[2] - here[1] + behind[2] * (above[0] - here[1])
    south_west = below[0] - here[1] + behind[3] * (above[2] - here[1])
    responses: tl.tuple = ()
    for at in tl.static_range(0, 4 * _FILTERS, 4):
        straight = filters[at] * east + filters[at + 1] * south
        responses += (straight + filters[at + 2] * south_east + filters[at + 3] * south_west,)
    return responses


@triton.jit
def _guide(
    starts: tl.tensor,
    known: tl.tuple,
    spread: float,
    y: tl.tensor,
    x: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    COLOURS: tl.constexpr,
    IS_PAPERS: tl.constexpr,
) -> tuple:
    """For each opponent channel, a row as `_responses` takes it."""
    height, width = known[3], known[4]
    sides: tl.tuple = ()
    for dx in tl.static_range(-1, 2):
        is_there = within(y, x + dx, rows, columns)
        colours: tl.tuple = ()
        for colour in tl.static_range(COLOURS):
            value = tl.load(starts + (colour * height + y) * width + x + dx, is_there, 0).to(tl.float32)
            if IS_PAPERS:
                low, high = _interval(known, colour, y, x + dx, is_there, False)
                first, last = bin_of(low, high, spread)
                value = tl.where(high - low == 255, value, (first + last) / 2)
            colours += (value,)
        sides += (_opponents(colours),)
    channels: tl.tuple = ()
    for channel in tl.static_range(COLOURS):
        channels += ((sides[0][channel], sides[1][channel], sides[2][channel]),)
    return channels


@triton.jit
def _fits(y: tl.tensor, x: tl.tensor, rows: tl.tensor, columns: tl.tensor, MARGINS: tl.constexpr) -> tuple:
    """For each filter, whether it lies within the picture. `MARGINS` are those of `Field`, end to end."""
    fits: tl.tuple = ()
    for at in tl.static_range(0, 4 * _FILTERS, 4):
        is_within = (y >= MARGINS[at]) & (y < rows - MARGINS[at + 1])
        fits += (is_within & (x >= MARGINS[at + 2]) & (x < columns - MARGINS[at + 3]),)
    return fits


@kernel
def weigh_kernel(
    lows: tl.tensor,
    highs: tl.tensor,
    extents: tl.tensor,
    spread: float,
    sites: int,
    filters: tl.tensor,
    behinds: tl.tensor,
    widths: tl.tensor,
    strengths: tl.tensor,
    sensitivities: tl.tensor,
    poolings: tl.tensor,
    blends: tl.tensor,
    gains: tl.tensor,
    starts: tl.tensor,
    xs: tl.tensor,
    aheads: tl.tensor,
    weights: tl.tensor,
    block: int,
    channels: int,
    height: int,
    width: int,
    HALO: tl.constexpr,
    MARGINS: tl.constexpr,
    IS_PAPERS: tl.constexpr,
    COLOURS: tl.constexpr,
    IS_MOSAIC: tl.constexpr,
) -> None:
    """The first estimate, and each filter's weight over its Huber width."""
    plane, top, x, completes = locate_strip(height, width, HALO)
    rows, columns, subimages = _extent(extents, plane // channels, IS_MOSAIC)
    channel, area = (plane % COLOURS).to(tl.int32), height * width
    first_plane, own = plane - channel, subimages * COLOURS + channel
    first_sample = first_plane // 3 * area if IS_MOSAIC else first_plane * area
    known = lows + first_sample, highs + first_sample, sites, height, width
    starts += first_plane * area
    pooling, shares = _numbers(poolings, own, _FILTERS), _basis(channel, COLOURS)

    above = _guide(starts, known, spread, top - 2, x, rows, columns, COLOURS, IS_PAPERS)
    here = _guide(starts, known, spread, top - 1, x, rows, columns, COLOURS, IS_PAPERS)
    zero = tl.zeros((WARP,), tl.float32)
    last, before_last = zero_rows(_FILTERS), zero_rows(_FILTERS)  # contrasts, pooled along their rows
    for y in range(top - 1, tl.minimum(top + ROWS, rows) + 1):
        below = _guide(starts, known, spread, y + 1, x, rows, columns, COLOURS, IS_PAPERS)
        responses: tl.tuple = ()
        for other in tl.static_range(COLOURS):
            bank = _numbers(filters, subimages * COLOURS + other, 4 * _FILTERS)
            behind = _numbers(behinds, subimages * COLOURS + other, 4)
            responses += (_responses(above[other], here[other], below[other], bank, behind),)
        fits, fitted = _fits(y, x, rows, columns, MARGINS), _fits(y - 1, x, rows, columns, MARGINS)
        is_due, place = completes & (y > top), (y - 1) * width + x
        pooled: tl.tuple = ()
        for index in tl.static_range(_FILTERS):
            contrast, side = zero, pooling[index]
            for other in tl.static_range(COLOURS):
                response = responses[other][index]
                contrast += tl.load(sensitivities + (own * _FILTERS + index) * COLOURS + other) * response * response
            contrast = tl.where(fits[index], contrast, 0.0)
            pooled += ((1 - 2 * side) * contrast + side * (beside(contrast, -1) + beside(contrast, 1)),)
            contrast = (1 - 2 * side) * last[index] + side * (before_last[index] + pooled[index])
            if IS_PAPERS:
                gain = tl.load(gains + (index * block + (y - 1) % block) * block + x % block, is_due, 0.0)
                share = tl.where(contrast < 1, gain, 0.0)
            else:
                share = 1 / (1 + contrast)
            weight = share * (tl.load(strengths + own * _FILTERS + index) / tl.load(widths + own * _FILTERS + index))
            weight = tl.where(fitted[index], weight, 0.0)
            tl.store(weights + (plane * _FILTERS + index) * area + place, weight, is_due)
        estimate = zero
        for colour in tl.static_range(COLOURS):
            value = tl.load(starts + colour * area + place, is_due, 0).to(tl.float32)
            low, high = _interval(known, colour, y - 1, x, is_due, IS_MOSAIC)
            value += tl.load(blends + subimages) * (nearest_in_core(value, low, high, spread) - value)
            estimate += shares[colour] * value
        tl.store(xs + plane * area + place, estimate, is_due)
        tl.store(aheads + plane * area + place, estimate, is_due)
        above, here, before_last, last = here, below, last, pooled


@triton.jit
def _row(plane: tl.tensor, y: tl.tensor, x: tl.tensor, rows: tl.tensor, columns: tl.tensor, width: int) -> tuple:
    """As `_responses` takes it."""
    sides: tl.tuple = ()
    for dx in tl.static_range(-1, 2):
        sides += (tl.load(plane + y * width + x + dx, within(y, x + dx, rows, columns), 0.0),)
    return sides


@kernel
def step_kernel(
    lows: tl.tensor,
    highs: tl.tensor,
    extents: tl.tensor,
    spread: float,
    sites: int,
    filters: tl.tensor,
    behinds: tl.tensor,
    widths: tl.tensor,
    rates: tl.tensor,
    momenta: tl.tensor,
    step: int,
    steps: int,
    xs: tl.tensor,
    aheads: tl.tensor,
    next_aheads: tl.tensor,
    weights: tl.tensor,
    steepest: float,
    knot0: float,
    knot1: float,
    knot2: float,
    bend0: float,
    bend1: float,
    bend2: float,
    channels: int,
    height: int,
    width: int,
    HALO: tl.constexpr,
    COLOURS: tl.constexpr,
    IS_MOSAIC: tl.constexpr,
) -> None:
    """The filters of each row complete the gradient of the row above, which then moves."""
    plane, top, x, completes = locate_strip(height, width, HALO)
    rows, columns, subimages = _extent(extents, plane // channels, IS_MOSAIC)
    channel, area = (plane % COLOURS).to(tl.int32), height * width
    first_plane, own = plane - channel, subimages * COLOURS + channel
    first_sample = first_plane // 3 * area if IS_MOSAIC else first_plane * area
    known = lows + first_sample, highs + first_sample, sites, height, width
    bank, behind, bounds = _numbers(filters, own, 4 * _FILTERS), _numbers(behinds, own, 4), _numbers(widths, own, 4)
    rate, shares = tl.load(rates + own * steps + step), _basis(channel, COLOURS)
    next_momentum = tl.load(momenta + subimages * steps + step + 1, step + 1 < steps, 0.0)

    above = _row(aheads + plane * area, top - 2, x, rows, columns, width)
    here = _row(aheads + plane * area, top - 1, x, rows, columns, width)
    zero = tl.zeros((WARP,), tl.float32)
    near, far = zero_rows(2)  # the gradient so far of the row above, and of this one
    for y in range(top - 1, tl.minimum(top + ROWS, rows) + 1):
        below = _row(aheads + plane * area, y + 1, x, rows, columns, width)
        responses, is_there = _responses(above, here, below, bank, behind), within(y, x, rows, columns)
        east, south, south_east, south_west = zero, zero, zero, zero  # what the filters ask of each difference
        for index in tl.static_range(_FILTERS):
            weight = tl.load(weights + (plane * _FILTERS + index) * area + y * width + x, is_there, 0.0)
            pull = weight * clamp(responses[index], -bounds[index], bounds[index])
            east, south = east + bank[4 * index] * pull, south + bank[4 * index + 1] * pull
            south_east, south_west = south_east + bank[4 * index + 2] * pull, south_west + bank[4 * index + 3] * pull
        gradient = near + behind[1] * south + behind[2] * beside(south_east, 1) + behind[3] * beside(south_west, -1)
        near = far + beside(east, -1) + behind[0] * beside(east, 1) - (1 + behind[0]) * east - (1 + behind[1]) * south
        near = near - (1 + behind[2]) * south_east - (1 + behind[3]) * south_west
        far = south + beside(south_east, -1) + beside(south_west, 1)

        is_due, place = completes & (y > top) & (x < columns), (y - 1) * width + x
        opponents: tl.tuple = (above[1],)
        if COLOURS == 3:
            planes = aheads + first_plane * area + place
            opponents = (
                tl.load(planes, is_due, 0.0),
                tl.load(planes + area, is_due, 0.0),
                tl.load(planes + 2 * area, is_due, 0.0),
            )
        colours = _colours(opponents)
        for colour in tl.static_range(COLOURS):
            low, high = _interval(known, colour, y - 1, x, is_due, IS_MOSAIC)
            offset = colours[colour] - nearest_in_core(colours[colour], low, high, spread)
            slope = steepest * offset - bend0 * clamp(offset, -knot0, knot0)
            slope = slope - bend1 * clamp(offset, -knot1, knot1) - bend2 * clamp(offset, -knot2, knot2)
            gradient += shares[colour] * slope
        moved, pixel = above[1] - rate * gradient, plane * area + place
        tl.store(next_aheads + pixel, moved + next_momentum * (moved - tl.load(xs + pixel, is_due, 0.0)), is_due)
        tl.store(xs + pixel, moved, is_due)
        above, here = here, below


@kernel
def colours_kernel(xs: tl.tensor, channels: int, height: int, width: int, LANES: tl.constexpr) -> None:
    """From the opponent channels to RGB, in place."""
    picture, _, y, x, valid = locate(height, width, LANES)
    area = height * width
    planes = xs + picture * 3 * area + y * width + x
    colours = _colours((tl.load(planes, valid), tl.load(planes + area, valid), tl.load(planes + 2 * area, valid)))
    for colour in tl.static_range(3):
        tl.store(planes + colour * area, colours[colour], valid)
