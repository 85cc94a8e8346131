"""The banks that a prior is fitted from."""

from dataclasses import replace

import torch

from msdec.reconstruct.mrf.free_bank import FreeBank
from msdec.reconstruct.mrf.params import MrfParams
from msdec.reconstruct.mrf.prior import BANKS, FILTERS, MOST_FITTED_STEPS, Bank, Banks, Kind

_FIRST_RATE = 2.0


def banks_of(params: MrfParams, kind: Kind) -> dict[str, Bank]:
    assert params.prior is not None
    return {name: getattr(params.prior.of(kind), name) for name in BANKS}


def with_banks(params: MrfParams, kind: Kind, banks: dict[str, Bank]) -> MrfParams:
    """Return the constants with some of a kind's banks replaced."""
    assert params.prior is not None
    return replace(params, prior=replace(params.prior, **{kind.value: Banks(**banks_of(params, kind) | banks)}))


def starting_banks(
    earlier: MrfParams, kind: Kind, is_simple: bool, from_scratch: bool
) -> tuple[dict[str, Bank], dict[str, Bank]]:
    """Return the banks that are kept unless fitting beats them, and those that it starts from."""
    kept, plain = banks_of(earlier, kind), _plain_steps(kind, earlier.steps)
    if len(plain["momenta"]) != len(kept["sparse"].momenta):
        kept = {name: replace(bank, **plain) for name, bank in kept.items()}
    first = dict.fromkeys(BANKS, _plain_bank(kind, earlier.steps)) if from_scratch else dict(kept)
    for banks in (kept, first) if is_simple else ():
        banks["whole"] = _simplified(banks["whole"], kind, earlier.steps)
    return kept, first


def keep_simple(bank: FreeBank) -> None:
    """Let no gradient move a filter off its own direction."""
    is_free = torch.ones_like(bank.starts)
    bank.part_of(is_free, "filters").triu_().tril_()
    bank.offsets.register_hook(lambda gradient: gradient * is_free)


def _plain_bank(kind: Kind, steps: int) -> Bank:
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
    return Bank(**{name: it.tolist() for name, it in parts.items()}, blend=0.3, **_plain_steps(kind, steps))


def _simplified(bank: Bank, kind: Kind, steps: int) -> Bank:
    """Cut each filter to its own direction, and the steps to three quarters of `steps`. That is quicker to decode."""
    fewer = _plain_steps(kind, steps - steps // 4)
    filters = (torch.tensor(bank.filters, dtype=torch.float64) * torch.eye(FILTERS) + 0).tolist()
    return replace(bank, filters=tuple(filters), **({} if len(bank.momenta) == len(fewer["momenta"]) else fewer))


def _plain_steps(kind: Kind, steps: int) -> dict:
    """The rates and momenta from which those of this many steps are fitted."""
    count = min(kind.steps(steps), MOST_FITTED_STEPS)
    return {
        "rates": ((_FIRST_RATE,) * count,) * kind.channels,
        "momenta": tuple(step / (step + 3) for step in range(count)),
    }
