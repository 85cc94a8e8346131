"""`msdec.mrf_energy`."""

from functools import lru_cache

import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.errors import SettingsError
from msdec.format.settings import Quantiser
from msdec.reconstruct.demosaic import interpolate_colours
from msdec.reconstruct.mrf import terms
from msdec.reconstruct.mrf.data_term import data_cost
from msdec.reconstruct.mrf.field import Field, field_for, kind_of
from msdec.reconstruct.mrf.params import MrfParams
from msdec.reconstruct.mrf.prior import Kind
from msdec.reconstruct.mrf.start import start_of
from msdec.reconstruct.observation import Observation, is_missing, margin_around, with_margin


def mrf_energy(x: Tensor, seen: Observation, params: MrfParams | None = None) -> Tensor:
    """The energy that `mrf` descends, differentiable in `x`.

    For a mosaic, the fitted prior's energy is that of an RGB picture, shape (B, 3, 2·H, 2·W), in which only the sampled
    colours have a data term. `x` may be that picture. Or it may be the four planes, as in `seen`: they then stand for
    their linear interpolation to RGB. The paper's prior takes only the planes, and adds up their own energies.

    Args:
        x: Estimate in grey values, floating point, shape (B, C, H, W).
        seen: From `msdec.observe`.
        params: By default, the shipped constants for the stream's M.

    Returns:
        One energy per image, in nats, shape (B,).
    """
    if seen.margins:
        return torch.cat([mrf_energy(*_with_margin(it, seen, index), params) for index, it in enumerate(x.split(1))])
    params = params or MrfParams.default(seen.quantiser.bits)
    field = _field(params, seen.quantiser, kind_of(seen.low.shape[1], seen.layout)).to(x.device, x.dtype)
    start = start_of(seen, field).to(x.dtype)
    if field.kind is Kind.MOSAIC and x.shape[1:] == seen.low.shape[1:]:
        assert seen.layout is not None
        x = interpolate_colours(F.pixel_shuffle(x, 2), seen.layout, None, None)
    if x.shape[1:] != start.shape[1:]:
        raise SettingsError(f"x has the shape {tuple(x.shape)}, but the observation has {tuple(seen.low.shape)}")

    seen = terms.as_descended(seen, field)
    first, last = (edge.to(x.dtype) for edge in seen.bins())
    data = data_cost(x - (first + last) / 2, (last - first + 1) / 2, field.sigma) * ~is_missing(seen)

    own = terms.constants_for(seen, field)
    scaled = terms.responses(terms.to_opponents(x, field), own.filters / own.widths[..., None], own.behind)
    huber = own.widths[..., None, None] * F.huber_loss(scaled, torch.zeros_like(scaled), reduction="none")
    return data.sum((1, 2, 3)) + (terms.weights(seen, start, field) * huber).sum((1, 2, 3, 4))


def _with_margin(x: Tensor, seen: Observation, index: int) -> tuple[Tensor, Observation]:
    assert seen.margins is not None
    index %= len(seen.margins)  # several estimates may share one observation
    (top, left), scale = seen.margins[index], max(x.shape[2] // seen.low.shape[2], 1)
    return margin_around(x, scale * top, scale * left, scale * seen.quantiser.block), with_margin(seen, index)


@lru_cache(maxsize=16)
def _field(params: MrfParams, quantiser: Quantiser, kind: Kind) -> Field:
    with torch.inference_mode(False):  # it outlives this call
        return field_for(params, quantiser, kind)
