"""The `mrf` method as a module. `reconstruct/mrf/` has the energy and its solver."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Self, cast

from torch import nn

from msdec.errors import SettingsError
from msdec.format.settings import BITS, Layout, Quantiser
from msdec.reconstruct import colour, demosaic, flat, heuristic
from msdec.reconstruct.estimate import Estimate
from msdec.reconstruct.extents import rescaled
from msdec.reconstruct.methods.base import BYTES_PER_SAMPLE, Plan, Reconstructor, Solution, bytes_per_pixel
from msdec.reconstruct.mrf.data_term import data_slope
from msdec.reconstruct.mrf.field import Field, field_for, fitted_field, kind_of
from msdec.reconstruct.mrf.free_bank import FreeBank
from msdec.reconstruct.mrf.params import MrfParams, load_params, save_params
from msdec.reconstruct.mrf.prior import BANKS, Banks, Kind, Prior
from msdec.reconstruct.mrf.start import start_of
from msdec.reconstruct.neural.weights import checked_channels
from msdec.reconstruct.observation import Observation
from msdec.reconstruct.operations import Operations


class MRF(Reconstructor):
    """The `mrf` method: a few steps down a convex energy, whose filters and step lengths can be trained.

    It holds a prior for grey, RGB and mosaics at each M, and trains those that it is used with. Its parameters say
    how far each constant has moved from its start, and any value of them is legal. The paper's prior has none.

    Args:
        params: The starting constants for each M.
    """

    def __init__(self, params: Mapping[int, MrfParams]) -> None:
        super().__init__()
        self._params = dict(params)
        self._slopes = {bits: data_slope(Quantiser(bits).step, it.sigma) for bits, it in params.items()}
        self._fields: dict[tuple[Quantiser, int, Layout | None], Field] | None = None  # kept once it is frozen
        self.banks = nn.ModuleDict()
        for bits, own in params.items():
            for kind in Kind if own.prior else ():
                banks = cast(Prior, own.prior).of(kind)
                self.banks.update({bank_name(bits, kind, it): FreeBank(getattr(banks, it)) for it in BANKS})

    @classmethod
    def pretrained(cls, channels: int = 1) -> Self:
        """Return the shipped prior. It serves any `channels`, which is there so that it can replace a `Refiner`."""
        checked_channels(channels)
        return cls({bits: MrfParams.default(bits) for bits in BITS})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file from `save` or from `msdec train mrf`."""
        return cls(load_params(path))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the JSON file that `--params` takes."""
        save_params(self.constants(), Path(path))

    def constants(self) -> dict[int, MrfParams]:
        """Return the present constants for each M."""
        constants = dict(self._params)
        for bits, params in self._params.items():
            banks = {
                (kind, name): self.bank(bits, kind, name) for kind in Kind for name in BANKS if self._is_free(bits)
            }
            if any(bank.has_moved() for bank in banks.values()):
                prior = {kind.value: Banks(**{name: banks[kind, name].as_bank() for name in BANKS}) for kind in Kind}
                constants[bits] = replace(params, prior=Prior(**prior))
        return constants

    def estimate(self, seen: Observation, operations: Operations, demosaic: bool = False) -> Solution:
        field = self._field(seen.quantiser, seen.low.shape[1], seen.layout)
        shares_colour = field.is_papers and seen.low.shape[1] == 3  # that prior knows nothing of colour
        if field.kind is not Kind.MOSAIC and not shares_colour:
            return Solution(operations.solve_mrf(seen, field, operations))
        samples, correction = _descended(seen, operations, field)
        if shares_colour:
            samples = operations.share_colour(seen, samples, colour.TWO_ROUNDS)
        return Solution(operations.finish(seen, samples), correction)

    def descend(self, seen: Observation, operations: Operations) -> Estimate:
        """Return where the descent ends, before flat regions are evened out. A refiner may start from that."""
        return _descended(seen, operations, self._field(seen.quantiser, seen.low.shape[1], seen.layout))

    def plan(self, layout: Layout, quantiser: Quantiser) -> Plan:
        plan = self.plan_of_descent(layout, quantiser)
        shares_colour = self._params[quantiser.bits].prior is None and layout is Layout.RGB
        return plan._replace(reach=plan.reach + flat.reach(quantiser) + (colour.REACH if shares_colour else 0))

    def plan_of_descent(self, layout: Layout, quantiser: Quantiser) -> Plan:
        field = self._field(quantiser, len(layout.planes), layout)
        is_mosaic = field.kind is Kind.MOSAIC  # descended at twice its planes' size, between two interpolations
        reach = heuristic.reach(quantiser) + (-(-field.reach // 2) + demosaic.REACH if is_mosaic else field.reach)
        return Plan(reach, max(BYTES_PER_SAMPLE * field.kind.channels, bytes_per_pixel(layout)), is_mosaic)

    def _settle(self) -> None:
        self._params, self._fields = self.constants(), {}
        self.banks.clear()

    def bank(self, bits: int, kind: Kind, name: str) -> FreeBank:
        return cast(FreeBank, self.banks[bank_name(bits, kind, name)])

    def _is_free(self, bits: int) -> bool:
        """Say whether these constants are parameters. The paper's are not, and nor are any once it is frozen."""
        return self._fields is None and self._params[bits].prior is not None

    def _field(self, quantiser: Quantiser, channels: int, layout: Layout | None) -> Field:
        if self._fields is None:
            return self._new_field(quantiser, kind_of(channels, layout))
        if (key := (quantiser, channels, layout)) not in self._fields:
            field = self._new_field(quantiser, kind_of(channels, layout))
            self._fields.setdefault(key, field)  # so that threads that race get the same one
        return self._fields[key]

    def _new_field(self, quantiser: Quantiser, kind: Kind) -> Field:
        bits = quantiser.bits
        if bits not in self._params:
            raise SettingsError(f"there are no constants for M = {bits}; run `msdec train mrf --bits {bits}`")
        params, slope = self._params[bits], self._slopes[bits]
        if not self._is_free(bits):
            return field_for(params, quantiser, kind, slope).to(self._like.device)
        return fitted_field(params, quantiser, kind, slope, [self.bank(bits, kind, name)() for name in BANKS])


def bank_name(bits: int, kind: Kind, bank: str) -> str:
    """Return its key in `MRF.banks`."""
    return f"{bits}_{kind.value}_{bank}"


def _descended(seen: Observation, operations: Operations, field: Field) -> Estimate:
    result = operations.descend(seen, start_of(seen, field, operations.intersect, operations.demosaic), field)
    if field.kind is not Kind.MOSAIC:
        return Estimate(result)
    assert seen.layout is not None
    return operations.remosaic(result, seen.layout, rescaled(seen.extents, 1, 2))
