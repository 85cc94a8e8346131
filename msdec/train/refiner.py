"""Training the refiner."""

import copy
import hashlib
import math
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from msdec.engine.threads import thread_count
from msdec.errors import SettingsError
from msdec.format.settings import Quantiser
from msdec.kernels.select import operations_for, select_kernels
from msdec.reconstruct.methods.mrf import MRF
from msdec.reconstruct.methods.refiner import Refiner
from msdec.reconstruct.observation import Observation
from msdec.train import outputs
from msdec.train.checkpoint import Progress, Record, load_checkpoint, save_checkpoint, stored_architecture
from msdec.train.corpus import MOST_HELD_OUT, Corpus, Report, split
from msdec.train.crops import Crops, Cutter, Recipe
from msdec.train.losses import Teacher, loss_of
from msdec.train.optimiser import Optimiser
from msdec.train.pairs import make_pairs, send
from msdec.train.ranks import Ranks, join_ranks
from msdec.train.start import random_network, starting_network
from msdec.train.training import Training
from msdec.train.validation import Method, Validation

_VALIDATION_PIXELS = MOST_HELD_OUT * 384**2  # fewer images get larger crops
_CHECK_EVERY = 20  # steps; looking at the weights makes the host wait for a GPU
_MOST_CUTTERS = 4  # threads; more would only contend for the interpreter
_BAR = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"


def train_refiner(images: Corpus, held_out: Corpus, training: Training, report: Report) -> Progress:
    """Train on `images`, and keep in `training.output` the weights that do best on `held_out`."""
    training.check_output()
    corpus, validation = split(images, held_out, report)
    if training.channels == 1 and corpus.is_mostly_colour():
        report("these images are in colour, but this run trains the grey model; for colour streams, add --rgb")
    with join_ranks(training.device) as ranks:
        return _Run(corpus, validation, training, ranks, report).finish()


@contextmanager
def _deferred_stop() -> Iterator[list[int]]:
    """A first Ctrl-C or SIGTERM is only put on the list, so that the step in hand can end. A second acts at once."""
    received: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        yield received
        return

    def note(number: int, _frame: object) -> None:
        received.append(number)
        signal.signal(number, previous[number])

    previous: dict[int, Any] = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


class _Run:
    def __init__(self, corpus: Corpus, held_out: Corpus, training: Training, ranks: Ranks, report: Report) -> None:
        self._training = training
        self._ranks = ranks
        self._report = report
        self._teacher = Teacher(training.teacher, ranks.device) if training.teacher else None

        self._operations = operations_for(ranks.device, select_kernels(ranks.device))

        resuming = training.checkpoint.exists()
        start, rate = starting_network(training, report)
        self._network = random_network(training, stored_architecture(training.checkpoint)) if resuming else start
        for network in (start, self._network):
            network.to(ranks.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        rate = training.learning_rate or rate
        self._optimiser = Optimiser(self._network.network, rate)
        recipe = Recipe(
            training.channels,
            training.block,
            training.bits,
            training.prefix_share,
            training.batch_size,
            training.seed,
            training.text_share,
        )
        self._cutter = Cutter(corpus, recipe, ranks.rank, pinned=ranks.device.type == "cuda")

        quantiser = Quantiser(min(training.bits, key=lambda bits: abs(bits - 3)), training.block)
        side = math.isqrt(_VALIDATION_PIXELS // min(len(held_out), MOST_HELD_OUT))
        crops = held_out.centre_crops(side, MOST_HELD_OUT)
        self._validation = Validation(
            crops, training.channels, quantiser, ranks.device, self._network.network.architecture.demosaics
        )
        self._before = self._validation.picture(self._method(start), 0)

        names = b"/".join(os.fsencode(path.name) for path in (*corpus.paths, *held_out.paths))
        self._identity = asdict(recipe) | asdict(self._network.network.architecture)
        self._identity |= {
            "bits": list(training.bits),
            "learning_rate": rate,
            "teacher": training.teacher,
            "feature_weight": training.feature_weight,
            "images": hashlib.sha256(names).hexdigest(),
        }
        if resuming:
            self._progress = load_checkpoint(training.checkpoint, self._identity, self._network, self._optimiser)
        else:
            baseline = self._validation.score(self._method(MRF.pretrained()))
            self._progress = Progress(baseline, [], {})
            self._validate(None)
        self._save()

    def finish(self) -> Progress:
        cutters = min(thread_count(self._training.threads), _MOST_CUTTERS)
        with closing(self._cutter.batches(self._progress.step, cutters)) as batches, _deferred_stop() as signals:
            if not self._train(batches, signals):
                self._save_interrupted()
                raise SystemExit(128 + signal.SIGTERM) if signal.SIGTERM in signals else KeyboardInterrupt
        if self._ranks.rank == 0:
            after = self._validation.picture(self._method(self._best_network()), 0)
            comparison, curve = self._training.pictures
            outputs.write_comparison(comparison, self._validation.originals[0], self._before, after)
            outputs.write_curve(curve, self._progress)
        return self._progress

    def _guess(self, seen: Observation) -> Tensor:
        assert self._network.mrf is not None
        return self._network.mrf.freeze(self._ranks.device).descend(seen, self._operations).samples

    def _method(self, module: Refiner | MRF) -> Method:
        frozen = module.snapshot(self._ranks.device)
        return lambda seen: frozen.estimate(seen, self._operations, demosaic=True)

    def _train(self, batches: Iterator[Crops], signals: list[int]) -> bool:
        """Take steps until the budget is spent. Returns False if interrupted before that."""
        training, progress = self._training, self._progress
        model = self._ranks.replicate(self._network.network)
        began = time.monotonic() - progress.seconds
        core_began = time.process_time() - progress.core_seconds
        done = training.share_done(progress.step, progress.seconds)
        losses = []
        with tqdm(total=1, initial=min(done, 1), bar_format=_BAR, disable=self._ranks.rank > 0 or None) as bar:
            while done < 1:
                losses.append(self._step(model, send(next(batches), self._ranks.device), done))
                progress.step += 1
                progress.seconds, stops = self._ranks.agree(time.monotonic() - began, bool(signals))
                progress.core_seconds = time.process_time() - core_began
                done = training.share_done(progress.step, progress.seconds)
                is_due = progress.step % training.validate_every == 0 or done >= 1
                if is_due or stops or progress.step % _CHECK_EVERY == 0:
                    self._check_finite()
                if is_due:
                    self._validate(torch.stack(losses).mean().item())
                    self._save()
                    losses.clear()
                if stops:
                    break
                bar.set_postfix_str(f"step {progress.step}, {self._scores()}", refresh=False)
                bar.update(min(done, 1) - bar.n)
        return done >= 1

    def _step(self, model: torch.nn.Module, crops: Crops, done: float) -> Tensor:
        device = self._ranks.device
        pairs = make_pairs(crops, self._training.block, self._guess if self._network.mrf else None)
        # bfloat16 has the range of float32, so it needs no loss scaling.
        mixed = device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)
        with torch.autocast(device.type, torch.bfloat16, enabled=mixed):
            refined = model(pairs.inputs, pairs.layout, self._network.network.architecture.demosaics)
        loss = loss_of(refined, pairs, self._teacher, self._training.feature_weight)
        loss.backward()
        self._optimiser.step(self._progress.step, done)
        return loss.detach()

    def _check_finite(self) -> None:
        """A loss of NaN on any rank spoils the weights of all, so they stop together."""
        if not torch.stack([it.isfinite().all() for it in self._network.parameters()]).all():
            raise SettingsError(
                f"the loss became NaN by step {self._progress.step}; {self._training.output} keeps the best weights "
                f"before that. Delete {self._training.checkpoint}, and start again with a lower --learning-rate"
            )

    def _validate(self, loss: float | None) -> None:
        progress = self._progress
        psnr = self._validation.score(self._method(self._network))
        record = Record(progress.step, progress.seconds, progress.core_seconds, loss, psnr)
        progress.records.append(record)
        # A feature loss trades PSNR away on purpose, so PSNR cannot choose between its weights: the latest are kept.
        if self._teacher or progress.best is record:
            progress.best_weights = {
                name: it.detach().clone() for name, it in self._network.network.state_dict().items()
            }

    def _scores(self) -> str:
        records = self._progress.records
        return f"{records[-1].psnr:.2f} dB (start {records[0].psnr:.2f}, mrf {self._progress.mrf_psnr:.2f})"

    def _best_network(self) -> Refiner:
        best = copy.deepcopy(self._network)
        best.network.load_state_dict(self._progress.best_weights)
        return best

    def _save(self) -> None:
        """The checkpoint goes first: the other two files follow from it, and a resumed run writes them again."""
        self._ranks.agree(0)  # every rank has read what this replaces
        if self._ranks.rank > 0:
            return
        training = self._training
        save_checkpoint(training.checkpoint, self._identity, self._network, self._optimiser, self._progress)
        self._best_network().save(training.output)
        outputs.write_log(training.beside(".csv"), self._progress)

    def _save_interrupted(self) -> None:
        """The checkpoint does not learn of this last validation, so that a resumed run ends as an unbroken one."""
        self._save()
        if self._ranks.rank > 0:
            return
        self._report(f"saved at step {self._progress.step}; --resume goes on from there")
        if self._teacher or self._validation.score(self._method(self._network)) > self._progress.best.psnr:
            self._network.save(self._training.output)
