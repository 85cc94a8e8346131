"""The coder's table, laid out for the kernels and kept on the device."""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from msdec.entropy.ans import model as spec
from msdec.entropy.ans.definition import passes_of
from msdec.format.settings import ANS_BITS, Layout

PADDED_INPUTS = 32
TAP_PITCH = 64


class Slab(NamedTuple):
    """One pass of one plane.

    Attributes:
        number: Its place among a stripe's slabs.
        top: The picture's row of its first sample; likewise `left`.
        is_serial: Whether it has taps in itself.
    """

    number: int
    top: int
    left: int
    is_serial: bool


class Tables(NamedTuple):
    """The first three have the leading axes (style, slab).

    Attributes:
        taps: The slab that each tap lies in, and how many of its rows and columns away; shape (…, 3, TAP_PITCH).
        weights: The first layer's and then the second's, in half precision, which holds them exactly.
        integers: The first two layers' biases, the last one's two rows, and its bias; shape (…, 5, HIDDEN).
        ends: Where the slots of the first 16 ranks end, in 16 bits each; int64 of shape (FAMILIES, CONTEXTS, 4).
        order: The slabs of each subimage, in coding order.
    """

    taps: Tensor
    weights: Tensor
    integers: Tensor
    ends: Tensor
    order: list[list[Slab]]


@cache
def tables_on(device: torch.device, table: int, layout: Layout, bits: int) -> Tables:
    networks = spec.networks_for(table, layout)
    leading = networks.first.shape[:3]
    first = np.pad(networks.first, [(0, 0)] * 4 + [(0, PADDED_INPUTS - spec.INPUTS)])
    weights = np.concatenate([it.reshape(*leading, -1) for it in (first, networks.second)], -1).astype(np.float16)
    integers = np.zeros((*leading, 5, spec.HIDDEN), np.int32)
    integers[..., 0, :], integers[..., 1, :] = networks.first_bias[..., bits - ANS_BITS.start, :], networks.second_bias
    integers[..., 2:4, :], integers[..., 4, :2] = networks.last, networks.last_bias
    ends = spec.starts_of(table)[..., 1 : spec.RANKS].astype("<u2").view("<i8")
    taps = _located(networks.taps)
    tensors = [torch.from_numpy(it).to(device) for it in (taps, weights, integers, ends)]
    return Tables._make([*tensors, _order(layout, taps)])


def _located(taps: np.ndarray) -> np.ndarray:
    """The two taps that find an anchor serve every plane, and are given for the first."""
    away, within = np.divmod(spec.CORNERS[:, None] + taps[..., 1:], spec.PERIOD)
    planes = taps[..., 0].copy()
    planes[..., spec.DIFFERENCES : spec.FIRST_OF_PAIRS] = 0
    slabs = planes * spec.PASSES + spec.PASS_AT[within[..., 0], within[..., 1]]
    located = np.stack([slabs, away[..., 0], away[..., 1]], -2).astype(np.int32)
    return np.pad(located, [(0, 0)] * 4 + [(0, TAP_PITCH - spec.TAPS)])


def _order(layout: Layout, taps: np.ndarray) -> list[list[Slab]]:
    def slab(number: int, plane: int) -> Slab:
        _, rows, columns = layout.planes[plane]
        top, left = (spec.CORNERS[number] * (rows.step or 1) + (rows.start or 0, columns.start or 0)).tolist()
        tapped = taps[:, plane, number, 0, : spec.TAPS]
        own, anchors = plane * spec.PASSES + number, tapped[:, spec.DIFFERENCES : spec.FIRST_OF_PAIRS]
        return Slab(own, top, left, own in tapped or number in anchors)

    subimages = range(spec.PASSES // spec.PASSES_PER_SUBIMAGE)
    return [[slab(*it) for it in passes_of(subimage, len(layout.planes))] for subimage in subimages]
