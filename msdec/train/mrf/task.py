"""The MRF's prior as a task: its solver's steps are unrolled, and the error of what they give is lowered."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from msdec.format.settings import Layout, Quantiser
from msdec.reconstruct.camera import Microshift
from msdec.reconstruct.estimate import Estimate
from msdec.reconstruct.methods.mrf import MRF, bank_name
from msdec.reconstruct.mosaic import PLANES, sampled_planes
from msdec.reconstruct.mrf.params import MrfParams, as_json, load_params, params_from, save_params
from msdec.reconstruct.mrf.prior import MOST_FITTED_STEPS, Kind
from msdec.reconstruct.operations import UNROUNDED
from msdec.train.checkpoint import Checkpoint
from msdec.train.examples import Sent
from msdec.train.losses import Wanted, loss_of
from msdec.train.mrf.material import gather
from msdec.train.mrf.starts import banks_of, keep_simple, starting_banks, with_banks
from msdec.train.progress import Progress, Scores
from msdec.train.ranks import Ranks
from msdec.train.splitting import Split
from msdec.train.task import Task
from msdec.train.validation import Validation

_CROPS = {Kind.GREY: 16, Kind.RGB: 8, Kind.MOSAIC: 6}  # in each term of the loss
_NAMES = {Kind.GREY: "grey", Kind.RGB: "RGB", Kind.MOSAIC: "mosaics"}
_RIM = 2  # pixels that the loss leaves out, since a crop has far more border than a picture
_CHOICE = 10  # which random numbers are meant


@dataclass(frozen=True, kw_only=True)
class PriorOptions:
    """The options of `msdec train mrf`, beyond those of every run. `solver_steps` is its `--steps`."""

    bits: tuple[int, ...]
    block: int = 3
    solver_steps: int | None = None
    start: Path | None = None
    from_scratch: bool = False
    simple: bool = False
    seed: int = 0


class _Part(NamedTuple):
    """Filter banks that are fitted, validated and saved together."""

    bits: int
    kind: Kind
    is_whole: bool

    @property
    def title(self) -> str:
        return f"M = {self.bits}, {_NAMES[self.kind]}, {'whole' if self.is_whole else 'prefixes'}"

    @property
    def banks(self) -> tuple[str, ...]:
        return ("whole",) if self.is_whole else ("sparse", "dense")


class _Term(NamedTuple):
    """`crops` are uint8 (B, C, H, W). A mosaic's are RGB."""

    part: _Part
    subimages: int
    crops: Tensor


class PriorTask(Task[MRF, list[_Term]]):
    """Each step fits every M and kind of picture. A part is saved only if it beats the constants that it replaces."""

    name, baseline_name = "mrf", "earlier"
    learning_rate = 0.08

    def __init__(self, images: Split, options: PriorOptions, ranks: Ranks, earlier: Checkpoint | None) -> None:
        super().__init__(images)
        self._options, self._ranks = options, ranks
        self._materials, self._images_read = gather(images, np.random.default_rng(options.seed))
        self._parts = [_Part(*it) for it in product(options.bits, self._materials, (True, False))]
        self._titles = {bank_name(it.bits, it.kind, bank): it.title for it in self._parts for bank in it.banks}
        self.settings = {name: getattr(options, name) for name in ("block", "solver_steps", "simple", "seed")}
        self.settings["bits"] = list(options.bits)
        if earlier:
            with earlier.being_read():
                self._earlier, starts = params_from(earlier.facts["earlier"]), params_from(earlier.facts["start"])
        else:
            self._earlier, starts = self._starting_constants()
        self.facts = {"earlier": as_json(self._earlier), "start": as_json(starts)}
        self.module = MRF(starts).to(ranks.device)
        for bits, kind in product(options.bits, filter(self._is_simple, self._materials)):
            keep_simple(self.module.bank(bits, kind, "whole"))
        self._validations = {part: self._validations_of(part) for part in self._parts}

    def _starting_constants(self) -> tuple[dict[int, MrfParams], dict[int, MrfParams]]:
        """Return those that are kept unless fitting beats them, and those that it starts from."""
        options, all_kept, starts = self._options, {}, {}
        given = load_params(options.start) if options.start else {}
        for bits in options.bits:
            kept = given[bits] if bits in given and given[bits].prior else MrfParams.default(bits)
            kept = start = replace(kept, steps=options.solver_steps or kept.steps)
            for kind in self._materials:
                own_kept, own_start = starting_banks(kept, kind, self._is_simple(kind), options.from_scratch)
                kept, start = with_banks(kept, kind, own_kept), with_banks(start, kind, own_start)
            all_kept[bits], starts[bits] = kept, replace(start, steps=min(start.steps, MOST_FITTED_STEPS))
        return all_kept, starts

    def _is_simple(self, kind: Kind) -> bool:
        return self._options.simple and kind is not Kind.MOSAIC  # which has too few samples for it

    def _validations_of(self, part: _Part) -> list[Validation]:
        quantiser, is_mosaic = Quantiser(part.bits, self._options.block), part.kind is Kind.MOSAIC
        whole, judged = quantiser.subimages, self._materials[part.kind].judged
        counts = [whole] if part.is_whole else [whole // 3, 2 * whole // 3]
        channels = PLANES if is_mosaic else part.kind.channels
        return [Validation(judged, channels, Sent(quantiser, it), self._ranks.device, is_mosaic) for it in counts]

    def batch(self, step: int) -> list[_Term]:
        """Every other step trains on prefixes, cycling through their lengths."""
        random = np.random.default_rng([self._options.seed, _CHOICE, self._ranks.rank, step])
        whole, terms = self._options.block**2, []
        for part in self._parts:
            if part.is_whole or step % 2:
                fitted = self._materials[part.kind].fitted
                crops = np.stack([fitted[index] for index in random.integers(len(fitted), size=_CROPS[part.kind])])
                subimages = whole if part.is_whole else 1 + step // 2 % (whole - 1)
                terms.append(_Term(part, subimages, torch.from_numpy(crops)))
        return terms

    def losses(self, batch: list[_Term]) -> Iterator[Tensor]:
        for part, subimages, crops in batch:
            colours = crops.to(self._ranks.device).float()
            samples = sampled_planes(colours, Layout.RGGB) if part.kind is Kind.MOSAIC else colours
            seen = Microshift(part.bits, self._options.block)(samples / 255, subimages)
            estimate = Estimate(*self.module.estimate(seen, UNROUNDED))
            yield loss_of(estimate, Wanted(samples, colours, Layout.RGGB), rim=_RIM)

    def scores(self, module: MRF) -> Scores:
        trained = module.constants()
        return self._scores({bits: replace(it, prior=trained[bits].prior) for bits, it in self._earlier.items()})

    def baseline(self) -> Scores:
        return self._scores(self._earlier)

    def _scores(self, params: dict[int, MrfParams]) -> Scores:
        mrf = MRF(params).freeze(self._ranks.device)
        return {part.title: fmean(it.score(mrf) for it in own) for part, own in self._validations.items()}

    def save(self, best: MRF, progress: Progress, path: Path) -> None:
        params, trained = dict(self._earlier), best.constants()
        for part in self._parts:
            if _gain_of(progress, part.title) > 0:
                better = {name: banks_of(trained[part.bits], part.kind)[name] for name in part.banks}
                params[part.bits] = with_banks(params[part.bits], part.kind, better)
        save_params(params, path)

    def images_seen(self, steps: int) -> int:
        return self._images_read

    def part_of(self, tensor: str) -> str:
        return self._titles.get(tensor.split(".")[1], "")

    def has_gained(self, progress: Progress) -> bool:
        return any(_gain_of(progress, title) > 0 for title in progress.best)


def _gain_of(progress: Progress, title: str) -> float:
    return progress.best[title] - progress.baseline[title]


def outcomes_of(progress: Progress) -> Iterator[str]:
    """Say what became of each part."""
    for title, score in progress.best.items():
        if (gain := _gain_of(progress, title)) > 0:
            yield f"{title}: {score:.2f} dB on pictures that were not fitted, a gain of {gain:.2f}"
        else:
            yield f"{title}: {score:.2f} dB is no gain on {score - gain:.2f}, so the starting constants are kept"
