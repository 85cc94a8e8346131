"""Training the refiner."""

import copy
import csv
import hashlib
import io
import math
import os
import time
from collections.abc import Sequence
from dataclasses import asdict, astuple, dataclass, fields, replace
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from msdec.errors import SettingsError, WeightsError
from msdec.files.atomic import write_atomically
from msdec.format.settings import Quantiser
from msdec.reconstruct.mosaic import PLANES
from msdec.reconstruct.mrf import mrf
from msdec.reconstruct.mrf_params import MrfParams
from msdec.reconstruct.neural.network import Architecture, Inputs, Refiner
from msdec.reconstruct.neural.refine import refine
from msdec.reconstruct.neural.weights import SHIPPED, Weights, checked_architecture, load_weights, save_weights
from msdec.reconstruct.operations import DEFINITIONS
from msdec.train.checkpoint import Progress, Record, load_checkpoint, save_checkpoint
from msdec.train.corpus import Corpus, Report
from msdec.train.optimiser import Optimiser
from msdec.train.pairs import Pairs, Recipe
from msdec.train.ranks import Ranks, join_ranks
from msdec.train.validation import Validation

_TRUNKS = {1: (48, 64, 9), 3: (64, 80, 8), PLANES: (80, 96, 6)}  # the shipped width, hidden and depth, by channels
_SCRATCH_RATE, _FINE_TUNING_RATE = 0.006, 0.001
_VALIDATION_IMAGES, _VALIDATION_PIXELS = 16, 16 * 384**2  # at most; fewer images get larger crops
_ERROR_FLOOR = 3.0  # squared grey levels; stops crops that are already near perfect from dominating the loss


@dataclass(frozen=True, kw_only=True)
class Training:
    """The options of `msdec train refiner`. Exactly one of `steps` and `minutes` is set."""

    output: Path
    steps: int | None = None
    minutes: float | None = None
    channels: int = 1
    block: int = 3
    bits: tuple[int, ...] = (2, 3, 4)
    start: Path | None = None
    from_scratch: bool = False
    trunk: tuple[int, int, int] | None = None
    batch_size: int = 8
    learning_rate: float | None = None
    seed: int = 0
    validate_every: int = 500
    resume: bool = False
    device: str | None = None

    @property
    def checkpoint(self) -> Path:
        return self.output.with_name(self.output.name + ".checkpoint")

    @property
    def log(self) -> Path:
        return self.output.with_name(self.output.name + ".csv")

    def share_done(self, step: int, seconds: float) -> float:
        return step / self.steps if self.steps else seconds / (60 * (self.minutes or 0))


def train_refiner(images: Sequence[Path], held_out: Sequence[Path], training: Training, report: Report) -> Progress:
    """Train on `images`, and keep in `training.output` the weights that do best on `held_out`.

    Without `held_out`, a tenth of the images is set aside. A single image has to serve for both.
    """
    if training.checkpoint.exists() and not training.resume:
        raise SettingsError(
            f"{training.checkpoint} is from an earlier run; add --resume to go on with it, or delete it"
        )
    if not held_out:
        count = min(-(-len(images) // 10), _VALIDATION_IMAGES)
        held_out = [images[(2 * index + 1) * len(images) // (2 * count)] for index in range(count)]
        images = [path for path in images if path not in held_out] or images
    with join_ranks(training.device) as ranks:
        return _Run(Corpus(images, report), Corpus(held_out, report), training, ranks, report).finish()


def _starting_network(training: Training, report: Report) -> tuple[Refiner, float]:
    """The network to train, and the learning rate that suits it."""
    if not training.from_scratch:
        weights = load_weights(training.start or SHIPPED[training.channels])
        shape = weights.network.architecture
        if (shape.channels, shape.block) == (training.channels, training.block):
            return _deepened(weights.network, training) if training.trunk else weights.network, _FINE_TUNING_RATE
        if training.start:
            raise WeightsError(f"{training.start}: these weights are for {weights}; check --rgb, --bayer and --block")
        report(f"the shipped weights are for N = {shape.block}, so training starts from scratch")
    return _random_network(training), _SCRATCH_RATE


def _random_network(training: Training) -> Refiner:
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(training.seed)
        sizes = Architecture(training.channels, training.block, *training.trunk or _TRUNKS[training.channels])
        return Refiner(checked_architecture(asdict(sizes)))


def _deepened(network: Refiner, training: Training) -> Refiner:
    """`network` spread evenly through a deeper one, whose other blocks start by changing nothing."""
    deeper = _random_network(training)
    old, new = network.architecture, deeper.architecture
    if new.depth < old.depth or replace(new, depth=old.depth) != old:
        raise SettingsError(
            f"the starting trunk is {old.width} {old.hidden} {old.depth}, and --trunk can only deepen it; "
            "for another, add --from-scratch"
        )
    for name, parameter in deeper.blocks.named_parameters():
        if ".mix." in name:
            parameter.data.zero_()
    for index, block in enumerate(network.blocks):
        deeper.blocks[index * new.depth // old.depth] = block
    deeper.centres, deeper.facts, deeper.head = network.centres, network.facts, network.head
    return deeper


def _loss(estimate: Tensor, truth: Tensor) -> Tensor:
    """Mean log of each crop's squared error: mean PSNR, in effect, which treats every M and prefix alike."""
    return ((estimate - truth).square().mean((1, 2, 3)) + _ERROR_FLOOR).log().mean()


class _Run:
    def __init__(self, corpus: Corpus, held_out: Corpus, training: Training, ranks: Ranks, report: Report) -> None:
        self._training, self._ranks = training, ranks
        self._network, rate = _starting_network(training, report)
        self._network.to(ranks.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        rate = training.learning_rate or rate
        self._optimiser = Optimiser(self._network, rate)
        recipe = Recipe(training.channels, training.block, training.bits, training.batch_size, training.seed)
        self._pairs = Pairs(corpus, recipe, ranks.rank)

        quantiser = Quantiser(min(training.bits, key=lambda bits: abs(bits - 3)), training.block)
        side = math.isqrt(_VALIDATION_PIXELS // min(len(held_out), _VALIDATION_IMAGES))
        crops = held_out.centre_crops(side, _VALIDATION_IMAGES)
        self._validation = Validation(crops, training.channels, quantiser, ranks.device)

        names = b"/".join(os.fsencode(path.name) for path in (*corpus.paths, *held_out.paths))
        self._identity = asdict(recipe) | asdict(self._network.architecture)
        self._identity |= {
            "bits": list(training.bits),
            "learning_rate": rate,
            "images": hashlib.sha256(names).hexdigest(),
        }
        if training.checkpoint.exists():
            self._progress = load_checkpoint(training.checkpoint, self._identity, self._network, self._optimiser)
        else:
            baseline = self._validation.score(lambda seen: mrf(seen, DEFINITIONS, MrfParams.default(quantiser.bits)))
            self._progress = Progress(baseline, [], {})
            self._validate(Record(0, 0, 0, None, 0))
        self._save()

    def finish(self) -> Progress:
        training, last = self._training, self._progress.records[-1]
        model = self._ranks.replicate(self._network)
        began, core_began = time.monotonic() - last.seconds, time.process_time() - last.core_seconds
        step, done, losses = last.step, training.share_done(last.step, last.seconds), []
        layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
        with tqdm(total=1, initial=min(done, 1), bar_format=layout, disable=self._ranks.rank > 0 or None) as bar:
            while done < 1:
                losses.append(self._step(model, step, done))
                step += 1
                seconds = self._ranks.agree(time.monotonic() - began)
                done = training.share_done(step, seconds)
                if step % training.validate_every == 0 or done >= 1:
                    loss, losses = torch.stack(losses).mean().item(), []
                    self._validate(Record(step, seconds, time.process_time() - core_began, loss, 0))
                    self._save()
                bar.set_postfix_str(f"step {step}, {self._scores()}", refresh=False)
                bar.update(min(done, 1) - bar.n)
        return self._progress

    def _step(self, model: torch.nn.Module, step: int, done: float) -> Tensor:
        device = self._ranks.device
        inputs, truth = self._pairs.batch(step)
        # bfloat16 has the range of float32, so it needs no loss scaling.
        mixed = device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)
        with torch.autocast(device.type, torch.bfloat16, enabled=mixed):
            estimate = model(Inputs._make(it.to(device) for it in inputs))
        loss = _loss(estimate, truth.to(device))
        loss.backward()
        self._optimiser.step(step, done)
        return loss.detach()

    def _validate(self, record: Record) -> None:
        progress = self._progress
        progress.records.append(replace(record, psnr=self._validation.score(lambda seen: refine(seen, self._network))))
        if progress.best is progress.records[-1]:
            progress.best_weights = {name: it.detach().clone() for name, it in self._network.state_dict().items()}

    def _scores(self) -> str:
        records = self._progress.records
        return f"{records[-1].psnr:.2f} dB (start {records[0].psnr:.2f}, mrf {self._progress.mrf_psnr:.2f})"

    def _save(self) -> None:
        """The checkpoint goes first: the other two files follow from it, and a resumed run writes them again."""
        self._ranks.agree(0)  # every rank has read what this replaces
        if self._ranks.rank > 0:
            return
        training, progress = self._training, self._progress
        save_checkpoint(training.checkpoint, self._identity, self._network, self._optimiser, progress)
        best = copy.deepcopy(self._network)
        best.load_state_dict(progress.best_weights)
        save_weights(Weights(best, training.bits), training.output)
        log = io.StringIO()
        rows = [(*astuple(record), progress.mrf_psnr) for record in progress.records]
        csv.writer(log).writerows([(*(field.name for field in fields(Record)), "mrf_psnr"), *rows])
        write_atomically(training.log, log.getvalue().encode())
