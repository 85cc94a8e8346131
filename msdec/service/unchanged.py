"""The stop rule `unchanged`.

Note [Telling that nothing has changed]
---------------------------------------
The last whole frame gives each sample a range of likely values. From that range follow the mean and the variance of
its next level, under whatever shift it then has. The levels that arrive are compared with those means, and summed over
squares of several sizes: a sum that noise cannot explain is a change.

Finding no change is not enough, since the first subimages have similar shifts, and a flat area can move by most of a
step before any of their levels does. So the same sums are worked out for the least change that matters, brighter and
darker, at every place. The frame is stopped only when all of those would have stood out.
"""

import math
import re
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from msdec.api.decode import decode
from msdec.encoder.ycbcr import to_ycbcr
from msdec.entropy.frame import read_frame
from msdec.errors import SettingsError
from msdec.format.header import Header, frame_kind, planes_of, quantiser_of
from msdec.format.limits import MAX_SIDE
from msdec.format.margin import plane_margins
from msdec.format.settings import Layout, Overflow, Quantiser
from msdec.service.live_frame import LiveFrame

_ANY_SIZE = MAX_SIDE**2  # a frame has passed the server's own limit

# These were chosen on the validation pictures, with noise of σ = 2.
_NOISE = 3.0  # grey values; the half-width of an even spread that stands for the noise of both frames
_STILL_FACTORS = (2.2, 0.7)  # of a level's variance under a still pattern: for an empty range, and for one of a step
_WHOLE = 1.0  # levels that a sum must exceed beyond those deviations, since few flips are not normally distributed
_LEAST_VARIANCE = 0.03  # of a level, for the noise beyond that
_DEVIATIONS = 4.25  # that a sum must exceed, in a picture of up to `_USUAL_PIXELS`
_USUAL_PIXELS = 320 * 240
_DRIFT = 1.0  # grey values by which a whole area may be off, as flat ones are when they are decoded
_DRIFT_WITH_DOUBT = 0.1  # and this share of its ranges' width, since values need not be spread evenly within them
_LEAST_DOUBT = 1.5  # grey values by which any decoded sample may be off
_CONTRAST_SHARE = 0.7  # and this share of the contrast around it
_SPARE = 1.0  # deviations by which the least change must clear the bar
_SCALES = (0.5, 1, 2, 4)  # of the squares, in units of the least change's side


class Sensitivity(NamedTuple):
    """The least change that matters: a square of `size` pixels, which gets brighter or darker by `contrast`."""

    size: int = 8
    contrast: int = 20

    @classmethod
    def parse(cls, text: str) -> Self:
        match = re.fullmatch(r"\s*([1-9][0-9]{0,3})\s*:\s*([1-9][0-9]{0,2})\s*", text)
        if not match or int(match[2]) > 255:
            raise SettingsError(
                f"--sensitivity is a size in pixels and a contrast from 1 to 255, as in 8:20, not {text!r}"
            )
        return cls(int(match[1]), int(match[2]))


@dataclass(frozen=True)
class Unchanged:
    """See Note [Telling that nothing has changed]."""

    sensitivity: Sensitivity

    def __call__(self, frame: LiveFrame) -> bool:
        header, memory = frame.header, frame.memory
        if header.subimages == 1:
            memory["has_changed"] = False
        if frame.last_kept is None or memory.get("has_changed") or not self._reaches_every_value(header):
            return False
        if "ranges" not in memory:
            memory["header"], memory["ranges"] = _likely_ranges(frame.last_kept)
        if frame_kind(memory["header"]) != frame_kind(header):
            return False
        levels = read_frame(frame.data, max_pixels=_ANY_SIZE).levels
        has_moved = (header.margin or (0, 0)) != (memory["header"].margin or (0, 0))
        planes = [
            _evidence(plane, shifts, likely, header, self.sensitivity.contrast, has_moved)
            for (plane, shifts), likely in zip(_with_shifts(levels, header), memory["ranges"], strict=True)
        ]
        pooled, size = _pooled(planes, header), self.sensitivity.size
        views = [pooled] if len(planes) == 1 else [pooled, *(plane for plane in planes if plane.size)]
        memory["has_changed"] = any(_shows_change(view, size) for view in views)
        return not memory["has_changed"] and _would_show_change(pooled, size)

    def _reaches_every_value(self, header: Header) -> bool:
        """Say whether the widest gap between the steps so far is less than the contrast. It saves looking."""
        quantiser = quantiser_of(header)
        return quantiser.step * (1 - (header.subimages - 1) / quantiser.subimages) < self.sensitivity.contrast


# The maps of evidence about a plane, which are 0 where no sample has arrived: each level's variance; how far it
# lies above and below what is expected; and how far it would, after the least change that matters.
_VARIANCE, _SEEN, _IMAGINED = 0, slice(1, 3), slice(3, 5)


def _with_shifts(levels: np.ndarray, header: Header) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each plane without its margin, and its samples' shifts, which are NaN where they have not arrived."""
    quantiser = quantiser_of(header)
    cell = np.full((header.block, header.block), np.nan, np.float32)
    for subimage in range(header.subimages):
        cell[quantiser.phase(subimage)] = quantiser.shift(subimage)
    planes = []
    for plane, (top, left) in zip(planes_of(levels, header), plane_margins(header.margin, header.layout), strict=True):
        rows, columns = (
            np.arange(start, end) % header.block for start, end in zip((top, left), plane.shape, strict=True)
        )
        planes.append((plane[top:, left:], cell[rows][:, columns]))
    return planes


def _likely_ranges(stream: bytes) -> tuple[Header, list[np.ndarray]]:
    """Return the stream's header, and for each plane its samples' least and greatest likely values, int16 (2, H, W)."""
    frame = read_frame(stream, max_pixels=_ANY_SIZE)
    header, quantiser = frame.header, quantiser_of(frame.header)
    picture = decode(stream, "mrf", "cpu", threads=1, max_pixels=_ANY_SIZE).numpy()
    if header.layout is Layout.YCBCR420:
        estimates = list(to_ycbcr(picture.transpose(1, 2, 0)))
    else:
        estimates = [picture[plane] for plane in header.layout.planes]
    ranges = []
    for estimate, (levels, shifts) in zip(estimates, _with_shifts(frame.levels, header), strict=True):
        low = levels * np.float32(quantiser.step) - shifts
        is_open = quantiser.overflow is Overflow.CLAMP and levels == quantiser.top
        high = np.where(is_open, 255, low + quantiser.step - 1)
        low = np.where(quantiser.overflow is Overflow.SUBTRACT and levels == 0, 0, low)
        doubt = _CONTRAST_SHARE * _contrast_around(estimate) + np.float32(_LEAST_DOUBT)
        # A range may reach below black. Cutting it there would make the ranges too bright on average.
        ranges.append(np.clip([estimate - doubt, estimate + doubt], low, high).astype(np.int16))
    return replace(header, icc=None, fields=()), ranges


def _contrast_around(plane: np.ndarray) -> np.ndarray:
    if not plane.size:
        return plane
    padded, (height, width) = np.pad(plane, 1, "edge"), plane.shape
    around = [padded[y : y + height, x : x + width] for y in range(3) for x in range(3)]
    return np.maximum.reduce(around) - np.minimum.reduce(around)


def _evidence(
    levels: np.ndarray, shifts: np.ndarray, likely: np.ndarray, header: Header, contrast: int, has_moved: bool
) -> np.ndarray:
    quantiser, (least, most) = quantiser_of(header), likely.astype(np.float32)

    def expected(change: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
        return _next_level(least + change - _NOISE + shifts, most + 1 + change + _NOISE + shifts, quantiser)

    if has_moved:
        drift = _DRIFT + _DRIFT_WITH_DOUBT * (most - least)
        (lowest, low_variance), (highest, high_variance) = expected(-drift), expected(drift)
        variance = np.maximum(low_variance, high_variance)
    else:
        # Noise moves a level up as often as down, so the last level itself is the mean. A narrow range near a step has
        # the variance of both frames. In a wide one, few values lie near enough to a step for noise to move them.
        lowest = highest = _next_level(least + shifts, least + shifts + 1, quantiser)[0]
        variance = np.minimum(np.interp(most - least, [0, quantiser.step], _STILL_FACTORS) * expected(0)[1], 0.5)
        variance *= 1 + variance  # an area that lies on a step has chance sums in all of its many squares
    # Where black or white leaves no room for the change, there is none to be missed.
    whole = contrast / quantiser.step + 1
    brighter = np.where(most + contrast > 255, whole, expected(contrast)[0] - highest)
    darker = np.where(least - contrast < 0, whole, lowest - expected(-contrast)[0])
    maps = [
        variance + _LEAST_VARIANCE,
        levels - highest,
        lowest - levels,
        brighter,
        darker,
    ]
    return np.where(np.isnan(shifts), 0, maps)


def _next_level(start: np.ndarray, end: np.ndarray, quantiser: Quantiser) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance of the level of a shifted value that is spread evenly from `start` to `end`."""
    start, end = start / quantiser.step, end / quantiser.step
    level = np.floor((start + end) / 2)
    up, down = np.maximum(end - level - 1, 0) / (end - start), np.maximum(level - start, 0) / (end - start)
    highest = quantiser.top if quantiser.overflow in (Overflow.CLAMP, Overflow.SUBTRACT) else None
    beyond = np.maximum((end - start) ** 2 / 12 - 0.25, 0)  # for a spread over more than three levels
    return np.clip(level + up - down, 0, highest), up + down - (up - down) ** 2 + beyond


def _pooled(planes: list[np.ndarray], header: Header) -> np.ndarray:
    """Return the evidence about brightness, at the picture's size."""
    if header.layout is Layout.YCBCR420:
        return planes[0]
    pooled = np.zeros((len(planes[0]), header.height, header.width), np.float32)
    for plane, (_, rows, columns) in zip(planes, header.layout.planes, strict=True):
        pooled[:, rows, columns] += plane
    return pooled


def _sums(maps: np.ndarray, side: int) -> np.ndarray:
    """Sum each map over every square of that side, or over as much of one as fits."""
    for _ in range(2):
        length = min(max(side, 1), maps.shape[1])
        totals = np.pad(maps.cumsum(1), [(0, 0), (1, 0), (0, 0)])
        maps = (totals[:, length:] - totals[:, :-length]).swapaxes(1, 2)
    return maps


def _bar(sums: np.ndarray, spare: float = 0) -> np.ndarray:
    """Return the largest sum that noise explains. A larger picture has more squares, and so larger chance sums."""
    deviations = math.sqrt(_DEVIATIONS**2 + 2 * math.log(max(sums[_VARIANCE].size / _USUAL_PIXELS, 1)))
    return (deviations + spare) * np.sqrt(np.maximum(sums[_VARIANCE], 0)) + _WHOLE


def _shows_change(evidence: np.ndarray, size: int) -> bool:
    squares = (_sums(evidence[: _SEEN.stop], round(scale * size)) for scale in _SCALES)
    return any((sums[_SEEN] > _bar(sums)).any() for sums in squares)


def _would_show_change(evidence: np.ndarray, size: int) -> bool:
    sums = _sums(evidence, size)
    return bool((sums[_IMAGINED] > _bar(sums, _SPARE)).all())
