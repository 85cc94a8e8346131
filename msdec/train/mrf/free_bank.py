"""A bank of filters as numbers that an optimiser may move freely."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from msdec.reconstruct.mrf.field import as_tensors
from msdec.reconstruct.mrf.prior import FILTERS, LIMITS, MOST_FITTED_STEPS, Bank, Kind
from msdec.reconstruct.mrf.terms import taps

_LOGARITHMIC = ("strengths", "widths", "thresholds", "rates")
_LINEAR_RATE, _LOGARITHMIC_RATE = 0.015, 0.05  # Adam's, at their peak
_FIRST_RATE = 2.0
_DIGITS = 4  # significant ones, in a file


class FreeBank(nn.Module):
    """Scales are held as logarithms. Each filter has the norm 1, since its size would only trade against them.

    Args:
        is_simple: Keep each filter to its own direction.
    """

    def __init__(self, start: Bank, is_simple: bool = False) -> None:
        super().__init__()
        self.is_simple = is_simple
        parts = {name: it.log() if name in _LOGARITHMIC else it for name, it in as_tensors(start).items()}
        self.free = nn.ParameterDict({name: it.float() for name, it in parts.items()})

    def forward(self) -> dict[str, Tensor]:
        """The parts of a `Bank`."""
        parts = {name: it.exp() if name in _LOGARITHMIC else it for name, it in self.free.items()}
        norms = taps(parts["filters"], parts["behind"]).norm(dim=2, keepdim=True)
        return parts | {"filters": parts["filters"] / norms}

    def groups(self) -> list[dict]:
        """For the optimiser."""
        return [
            {"params": [it], "lr": _LOGARITHMIC_RATE if name in _LOGARITHMIC else _LINEAR_RATE}
            for name, it in self.free.items()
        ]

    @torch.no_grad()
    def confine(self) -> None:
        for name, free in self.free.items():
            limits = torch.tensor(LIMITS[name])
            free.clamp_(*(limits.log() if name in _LOGARITHMIC else limits).tolist())
        if self.is_simple:
            self.free["filters"].triu_().tril_()

    @torch.no_grad()
    def frozen(self) -> Bank:
        def rounded(part: Tensor, name: str) -> Tensor:
            digits = [float(f"{it:.{_DIGITS}g}") for it in part.flatten().tolist()]
            return torch.tensor(digits, dtype=torch.float64).view(part.shape).clamp(*LIMITS[name])

        parts: dict = {name: rounded(it, name).tolist() for name, it in self().items()}
        return Bank(**parts)


def plain_bank(kind: Kind, steps: int) -> Bank:
    """Where fitting starts from scratch: each filter is a second difference of brightness, or a first of colour."""
    ones = torch.ones(kind.channels, FILTERS)
    thresholds = torch.eye(kind.channels)[:, None].expand(-1, FILTERS, -1)
    parts: dict = {
        "filters": torch.diag_embed(ones) / 6**0.5,
        "behind": torch.eye(kind.channels)[:, :1] * ones,
        "strengths": 2 * ones,
        "widths": 3 * ones,
        "pooling": ones / 4,
        "thresholds": 2 - 1.5 * thresholds,
    }
    return Bank(**{name: it.tolist() for name, it in parts.items()}, blend=0.3, **plain_steps(kind, steps))


def simplified(bank: Bank, kind: Kind, steps: int) -> Bank:
    """Cut each filter to its own direction, and the steps to three quarters of `steps`. That is quicker to decode."""
    fewer = plain_steps(kind, steps - steps // 4)
    filters = (torch.tensor(bank.filters, dtype=torch.float64) * torch.eye(FILTERS) + 0).tolist()
    return replace(bank, filters=tuple(filters), **({} if len(bank.momenta) == len(fewer["momenta"]) else fewer))


def plain_steps(kind: Kind, steps: int) -> dict:
    """The rates and momenta from which those of so many steps are fitted."""
    count = min(kind.steps(steps), MOST_FITTED_STEPS)
    return {
        "rates": ((_FIRST_RATE,) * count,) * kind.channels,
        "momenta": tuple(step / (step + 3) for step in range(count)),
    }
