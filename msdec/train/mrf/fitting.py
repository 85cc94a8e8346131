"""`msdec train mrf`: unroll the solver's steps, and let Adam lower the error of what they give."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from msdec.engine.devices import find_device, torch_threads
from msdec.errors import SettingsError
from msdec.evaluation.metrics import psnr
from msdec.format.settings import Layout, Quantiser
from msdec.kernels.select import operations_for, select_kernels
from msdec.reconstruct.flat import evened
from msdec.reconstruct.methods.mrf import MRF
from msdec.reconstruct.mosaic import interleave_planes
from msdec.reconstruct.mrf.data_term import data_slope
from msdec.reconstruct.mrf.descent import descend
from msdec.reconstruct.mrf.field import Field, as_tensors, fitted_field
from msdec.reconstruct.mrf.params import MrfParams
from msdec.reconstruct.mrf.prior import MOST_FITTED_STEPS, Bank, Banks, Kind
from msdec.reconstruct.mrf.start import start_of
from msdec.reconstruct.operations import Operations
from msdec.train.corpus import Corpus, Report, split
from msdec.train.losses import log_error
from msdec.train.mrf.free_bank import FreeBank, plain_bank, plain_steps, simplified
from msdec.train.mrf.material import Material, gather, observed, samples_of

_BATCH = {Kind.GREY: 16, Kind.RGB: 8, Kind.MOSAIC: 6}
_PREFIX_SHARE = 0.5  # so many updates for prefixes, for each one for whole streams
_WARM_UP, _DECAY_SHARE = 20, 0.6  # updates; and the share of all over which the rate falls to zero
_RIM = 2  # pixels that the loss leaves out, since a crop has far more border than a picture
_NAMES = {Kind.GREY: "grey", Kind.RGB: "RGB", Kind.MOSAIC: "mosaics"}


@dataclass(frozen=True, kw_only=True)
class Fitting:
    """The options of `msdec train mrf`."""

    bits: Sequence[int]
    block: int = 3
    steps: int | None = None
    updates: int = 400
    from_scratch: bool = False
    simple: bool = False
    seed: int = 0
    device: str | None = None
    threads: int = 1


class _Stage(NamedTuple):
    """Some of a kind's banks, and the numbers of subimages that they are fitted and judged on."""

    title: str
    banks: tuple[str, ...]
    fitted_on: Sequence[int]
    judged_on: Sequence[int]
    updates: int


def fit_mrf(images: Corpus, held_out: Corpus, fitting: Fitting, report: Report) -> dict[int, MrfParams]:
    """For each M, the shipped constants with whatever does better on held-out pictures in their place."""
    device, random = find_device(fitting.device), np.random.default_rng(fitting.seed)
    materials = gather(*split(images, held_out, report), random)
    stages = _stages(fitting)
    total = len(fitting.bits) * len(materials) * sum(stage.updates for stage in stages)
    fitted = {}
    with torch_threads(fitting.threads), tqdm(total=total, unit="update", disable=None) as bar:
        for bits in fitting.bits:
            params = MrfParams.default(bits)
            params = replace(params, steps=fitting.steps or params.steps)
            for kind, material in materials.items():
                simple = fitting.simple and kind is not Kind.MOSAIC  # which has too few samples for it
                fit = _Fit(kind, Quantiser(bits, fitting.block), material, device, random, bar, simple)
                params = fit.improved(params, stages, fitting.from_scratch, report)
            fitted[bits] = params
    return fitted


def _stages(fitting: Fitting) -> list[_Stage]:
    whole = fitting.block**2
    prefixes, thirds = range(1, whole), (whole // 3, 2 * whole // 3)
    return [
        _Stage("whole", ("whole",), [whole], [whole], fitting.updates),
        _Stage("prefixes", ("sparse", "dense"), prefixes, thirds, int(fitting.updates * _PREFIX_SHARE)),
    ]


def _with_banks(params: MrfParams, kind: Kind, banks: dict[str, Bank]) -> MrfParams:
    assert params.prior is not None
    return replace(params, prior=replace(params.prior, **{kind.value: Banks(**banks)}))


def _error(estimate: Tensor, truth: Tensor) -> Tensor:
    return log_error(estimate[..., _RIM:-_RIM, _RIM:-_RIM], truth[..., _RIM:-_RIM, _RIM:-_RIM]).mean()


@dataclass(frozen=True)
class _Fit:
    """The fitting of one kind's banks for one M."""

    kind: Kind
    quantiser: Quantiser
    material: Material
    device: torch.device
    random: np.random.Generator
    bar: tqdm
    simple: bool

    @property
    def operations(self) -> Operations:
        return operations_for(self.device, select_kernels(self.device))

    def improved(self, start: MrfParams, stages: list[_Stage], from_scratch: bool, report: Report) -> MrfParams:
        assert start.prior is not None
        kept = dict(vars(start.prior.of(self.kind)))
        plain = plain_steps(self.kind, start.steps)
        if len(plain["momenta"]) != len(kept["sparse"].momenta):
            kept = {name: replace(bank, **plain) for name, bank in kept.items()}
        fresh_bank = plain_bank(self.kind, start.steps)
        if self.simple:
            kept["whole"] = simplified(kept["whole"], self.kind, start.steps)
        for stage in stages:
            self.bar.set_description(title := f"M = {self.quantiser.bits}, {_NAMES[self.kind]}, {stage.title}")
            fresh = dict.fromkeys(stage.banks, fresh_bank) if from_scratch else {}
            if self.simple and "whole" in fresh:
                fresh["whole"] = simplified(fresh_bank, self.kind, start.steps)
            trial = kept | self._fitted(start, kept | fresh, stage)
            before, after = (self._score(_with_banks(start, self.kind, it), stage.judged_on) for it in (kept, trial))
            if after > before:
                kept = trial
                report(f"{title}: {after:.2f} dB on pictures that were not fitted, a gain of {after - before:.2f}")
            else:
                report(f"{title}: {after:.2f} dB is no gain on {before:.2f}, so the starting constants are kept")
        return _with_banks(start, self.kind, kept)

    def _fitted(self, params: MrfParams, banks: dict[str, Bank], stage: _Stage) -> dict[str, Bank]:
        free = {name: FreeBank(banks[name], self.simple and name == "whole").to(self.device) for name in stage.banks}
        fixed = {
            name: {part: it.to(self.device, torch.float32) for part, it in as_tensors(bank).items()}
            for name, bank in banks.items()
        }
        groups = [group for bank in free.values() for group in bank.groups()]
        optimiser = torch.optim.Adam(groups, betas=(0.9, 0.98))
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimiser, lambda done: min((done + 1) / _WARM_UP, 1, (1 - done / max(stage.updates, 1)) / _DECAY_SHARE)
        )
        unrolled = replace(params, steps=min(params.steps, MOST_FITTED_STEPS))
        for update in range(stage.updates):
            tensors = fixed | {name: bank() for name, bank in free.items()}
            field = fitted_field(
                unrolled, self.quantiser, self.kind, data_slope(self.quantiser.step, params.sigma), tensors.values()
            )
            self._loss(field, stage.fitted_on[update % len(stage.fitted_on)]).backward()
            optimiser.step()
            optimiser.zero_grad()
            schedule.step()
            for bank in free.values():
                bank.confine()
            self.bar.update()
        try:
            return {name: bank.frozen() for name, bank in free.items()}
        except SettingsError:  # it diverged to NaN, and so found nothing better
            return {}

    def _loss(self, field: Field, subimages: int) -> Tensor:
        """For a mosaic, the samples count as much as the demosaiced picture."""
        chosen = self.random.integers(len(self.material.fitted), size=_BATCH[self.kind])
        crops = np.stack([self.material.fitted[index] for index in chosen])
        seen = observed(crops, self.kind, self.quantiser, subimages, self.device)
        start = start_of(seen, field, self.operations.intersect, self.operations.demosaic)
        estimate, truth = descend(seen, start, field), torch.from_numpy(crops).to(self.device)
        samples = evened(seen, samples_of(estimate, self.kind)).clamp(seen.low.float(), seen.high.float())
        loss = _error(samples, samples_of(truth, self.kind))
        return loss + _error(estimate, truth) if self.kind is Kind.MOSAIC else loss

    def _score(self, params: MrfParams, subimages: Sequence[int]) -> float:
        """Mean PSNR of the finished pictures, as the decoder makes them."""
        mrf = MRF({self.quantiser.bits: params}).freeze(self.device)
        scores = []
        for crop in self.material.judged:
            for count in subimages:
                seen = observed(crop[None], self.kind, self.quantiser, count, self.device)
                picture, correction = mrf.estimate(seen, self.operations)
                scores.append(psnr(samples_of(torch.from_numpy(crop[None]), self.kind).numpy(), picture.cpu().numpy()))
                if self.kind is Kind.MOSAIC:
                    mosaic = interleave_planes(picture, *crop.shape[1:])
                    colours = self.operations.demosaic(mosaic, Layout.RGGB, None, correction)
                    scores.append(psnr(crop, colours[0].cpu().numpy()))
        return fmean(scores)
