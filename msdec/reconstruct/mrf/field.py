"""Either prior as one set of tensors, so that one solver, and one kernel on each device, serves both."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.format.settings import Layout, Quantiser
from msdec.reconstruct.mosaic import PLANES
from msdec.reconstruct.mrf.data_term import Slope, data_slope
from msdec.reconstruct.mrf.params import MrfParams
from msdec.reconstruct.mrf.prior import FILTERS, LIMITS, Bank, Kind

DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))  # as (dy, dx): each pair of eight-connected neighbours once
OPPONENTS = (  # an orthonormal basis: brightness, red against blue, and both against green
    (1 / math.sqrt(3), 1 / math.sqrt(3), 1 / math.sqrt(3)),
    (1 / math.sqrt(2), 0.0, -1 / math.sqrt(2)),
    (1 / math.sqrt(6), -2 / math.sqrt(6), 1 / math.sqrt(6)),
)
SAFE_RATE = 1.25  # over the gradient's Lipschitz constant; Nesterov steps are stable up to 4/3
_FREQUENCIES = 24  # along each axis, at which a filter's gain is sampled
_LEAST_THRESHOLD = 1e-3  # grey values

BankTensors = Mapping[str, Tensor]  # a `Bank`'s parts, by their names


class Constants(NamedTuple):
    """What depends on how many subimages have arrived. That number indexes the first dimension of each, of size S.

    Attributes:
        filters: As sums of the differences along `DIRECTIONS`, shape (S, C, 4, 4).
        behind: As in `Bank`, shape (S, C, 4).
        strengths: The weights in a flat region, in nats for a grey value; shape (S, C, 4).
        widths: Huber's, in grey values; shape (S, C, 4).
        sensitivities: 1/t² for the same filter's response in each channel, shape (S, C, 4, C).
        pooling: As in `Bank`, shape (S, C, 4).
        blend: As in `Bank`, shape (S,).
        rates: Of each step, shape (S, C, steps). They are 0 in a step that is left out.
        momenta: Shape (S, steps).
    """

    filters: Tensor
    behind: Tensor
    strengths: Tensor
    widths: Tensor
    sensitivities: Tensor
    pooling: Tensor
    blend: Tensor
    rates: Tensor
    momenta: Tensor


@dataclass(frozen=True, eq=False)
class Field:
    """An energy and its solver, for one kind of picture and one quantiser.

    Attributes:
        kind: For `Kind.GREY`, each channel of an observation is a picture of its own.
        is_papers: The paper's prior differs in three ways. Its filters are pairs, and so reach less far.
            Its weights look at the middles of the intervals, not at the heuristic picture. And they drop to zero at
            the threshold, rather than fall smoothly.
        gains: A factor of each filter's weight at each place in a cell of the shift pattern, shape (4, N, N).
    """

    kind: Kind
    is_papers: bool
    sigma: float
    slope: Slope
    gains: Tensor
    constants: Constants

    @property
    def steps(self) -> int:
        return self.constants.momenta.shape[1]

    @property
    def reach(self) -> int:
        """How many pixels away the start can still change the result."""
        return self.steps if self.is_papers else 2 * self.steps + 1

    def margins(self) -> list[tuple[int, int, int, int]]:
        """How far each filter reaches up, down, left and right. It counts only where all that is in the picture."""
        if self.is_papers:
            return [(0, dy, int(dx < 0), int(dx > 0)) for dy, dx in DIRECTIONS]
        return [(1, 1, 1, 1)] * FILTERS

    def to(self, device: torch.device, dtype: torch.dtype = torch.float32) -> Self:
        constants = Constants._make(it.to(device, dtype).contiguous() for it in self.constants)
        return replace(self, gains=self.gains.to(device, dtype), constants=constants)


def kind_of(channels: int, layout: Layout | None) -> Kind:
    """Of an observation with this many channels."""
    if channels == PLANES and layout is not None and layout.is_bayer:
        return Kind.MOSAIC
    return Kind.RGB if channels == 3 else Kind.GREY


def field_for(params: MrfParams, quantiser: Quantiser, kind: Kind, slope: Slope | None = None) -> Field:
    """On the CPU, in float64. The paper's prior takes every kind of picture as grey planes.

    `slope` is the data term's, if it was worked out beforehand. That takes NumPy, which no compiler can trace.
    """
    slope = slope or data_slope(quantiser.step, params.sigma)
    with torch.device("cpu"):
        if params.prior is None:
            return _papers_field(params, quantiser, slope)
        banks = params.prior.of(kind)
        return fitted_field(params, quantiser, kind, slope, map(as_tensors, (banks.whole, banks.sparse, banks.dense)))


def as_tensors(bank: Bank) -> dict[str, Tensor]:
    return {name: torch.tensor(getattr(bank, name), dtype=torch.float64) for name in LIMITS}


def fitted_field(
    params: MrfParams, quantiser: Quantiser, kind: Kind, slope: Slope, banks: Iterable[BankTensors]
) -> Field:
    """Differentiable in the whole, the sparse and the dense bank, which take the place of `params.prior`."""
    whole, sparse, dense = banks
    like = whole["filters"]
    shares = torch.arange(quantiser.subimages, dtype=like.dtype, device=like.device) / quantiser.subimages

    taken, fitted = len(whole["momenta"]), len(sparse["momenta"])
    spare = (0, fitted - taken)
    whole = {**whole, "rates": F.pad(whole["rates"], spare, value=1), "momenta": F.pad(whole["momenta"], spare)}

    def by_subimages(name: str) -> Tensor:
        prefixes = sparse[name].lerp(dense[name], shares.view(-1, *[1] * sparse[name].ndim))
        return torch.cat([prefixes, whole[name][None]])

    filters, behind = by_subimages("filters"), by_subimages("behind")
    strengths, widths = params.gamma * by_subimages("strengths"), params.huber * by_subimages("widths")
    sensitivities = (max(params.threshold, _LEAST_THRESHOLD) * by_subimages("thresholds")) ** -2
    stiffness = stiffness_of(filters, behind, strengths / widths)
    steps = kind.steps(params.steps)
    rates, momenta = _schedule(steps, by_subimages("rates"), by_subimages("momenta"), slope, stiffness)
    if steps >= fitted:
        rates = rates.clone()
        rates[-1, :, taken:fitted] = 0
    pooling, blend = by_subimages("pooling"), by_subimages("blend")
    constants = Constants(filters, behind, strengths, widths, sensitivities, pooling, blend, rates, momenta)
    return Field(kind, False, params.sigma, slope, like.new_ones(FILTERS, quantiser.block, quantiser.block), constants)


def stiffness_of(filters: Tensor, behind: Tensor, curvatures: Tensor) -> Tensor:
    """The greatest eigenvalue that each channel's Hessian can have: its largest gain at any frequency. Shape (S, C)."""
    angles = torch.arange(_FREQUENCIES, dtype=filters.dtype, device=filters.device) * (2 * math.pi / _FREQUENCIES)
    phases = torch.stack([(dy * angles[:, None] + dx * angles).flatten() for dy, dx in DIRECTIONS])
    real = filters @ ((1 + behind[..., None]) * (phases.cos() - 1))
    imaginary = filters @ ((1 - behind[..., None]) * phases.sin())
    return (curvatures[..., None] * (real**2 + imaginary**2)).sum(2).amax(2)


def _schedule(steps: int, rates: Tensor, momenta: Tensor, slope: Slope, stiffness: Tensor) -> tuple[Tensor, Tensor]:
    """The fitted steps, and then plain Nesterov steps. Fitted ones work only together, so with too few none is taken.

    The data term's part of each rate stays safe, so that any σ and γ are.
    """
    fitted = momenta.shape[1] if steps >= momenta.shape[1] else 0
    plain = torch.arange(steps - fitted, dtype=rates.dtype, device=rates.device).expand(len(rates), -1)
    rates = F.pad(rates[..., :fitted], (0, steps - fitted), value=SAFE_RATE)
    momenta = torch.cat([momenta[:, :fitted], plain / (plain + 3)], 1)
    return 1 / (slope.steepest / SAFE_RATE + stiffness[..., None] / rates), momenta


def _papers_field(params: MrfParams, quantiser: Quantiser, slope: Slope) -> Field:
    count = quantiser.subimages + 1
    ones = torch.ones(count, 1, FILTERS, dtype=torch.float64)
    gamma = params.gamma * torch.linspace(0, 1, count, dtype=torch.float64)  # grows with the data terms (Section IV-C)
    # The middles of two intervals differ by a multiple of ½. Halfway between two of those, rounding cannot matter.
    threshold = math.ceil(2 * min(params.threshold, 512)) / 2 - 0.25
    largest_nu = 2 / (1 + math.exp(-params.alpha * quantiser.step))
    laplacian_norm = 4 + 4 * math.sqrt(2)  # the greatest eigenvalue of the grid with the weights λ
    stiffness = gamma[:, None] * largest_nu * laplacian_norm / params.huber
    rates, momenta = _schedule(params.steps, ones.new_empty(count, 1, 0), ones.new_empty(count, 0), slope, stiffness)
    constants = Constants(
        filters=torch.diag_embed(ones),
        behind=0 * ones,
        strengths=ones * gamma[:, None, None] * (threshold > 0),
        widths=ones * params.huber,
        sensitivities=ones[..., None] / threshold**2,
        pooling=0 * ones,
        blend=ones.new_zeros(count),
        rates=rates,
        momenta=momenta,
    )
    return Field(Kind.GREY, True, params.sigma, slope, _papers_gains(quantiser, params.alpha), constants)


def _papers_gains(quantiser: Quantiser, alpha: float) -> Tensor:
    """λν (Eq. 27 and 29). ν is doubled, so that it is 1 for equal shifts."""
    cell = range(quantiser.block)
    shifts = torch.tensor([[quantiser.shift(quantiser.subimage_at(y, x)) for x in cell] for y in cell]).double()
    apart = torch.stack([(shifts.roll((-dy, -dx), (0, 1)) - shifts).abs() for dy, dx in DIRECTIONS])
    distances = torch.tensor([math.hypot(*direction) for direction in DIRECTIONS], dtype=torch.float64)
    return 2 * torch.sigmoid(alpha * apart) / distances[:, None, None]
