"""Training the refiner."""

import copy
import hashlib
import math
import os
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from msdec.engine.cores import thread_count
from msdec.format.settings import Quantiser
from msdec.reconstruct import methods
from msdec.reconstruct.mosaic import PLANES
from msdec.reconstruct.mrf_params import MrfParams
from msdec.reconstruct.neural.network import Refined, Refiner
from msdec.reconstruct.neural.refine import refine
from msdec.reconstruct.neural.weights import Weights, save_weights
from msdec.reconstruct.operations import DEFINITIONS
from msdec.train import outputs
from msdec.train.checkpoint import Progress, Record, has_colour_head, load_checkpoint, save_checkpoint
from msdec.train.corpus import Corpus, Report
from msdec.train.crops import Crops, Cutter, Recipe
from msdec.train.losses import Teacher, loss_of
from msdec.train.optimiser import Optimiser
from msdec.train.pairs import make_pairs, send
from msdec.train.ranks import Ranks, join_ranks
from msdec.train.training import Training, starting_network
from msdec.train.validation import Estimate, Validation

_VALIDATION_IMAGES, _VALIDATION_PIXELS = 16, 16 * 384**2  # at most; fewer images get larger crops
_MOST_CUTTERS = 4  # threads; more would only contend for the interpreter
_BAR = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"


def train_refiner(images: Sequence[Path], held_out: Sequence[Path], training: Training, report: Report) -> Progress:
    """Train on `images`, and keep in `training.output` the weights that do best on `held_out`."""
    training.check_output()
    corpus, validation = _split(Corpus(images, report), held_out, report)
    if training.channels == 1 and corpus.is_mostly_colour():
        report("these images are in colour, but this run trains the grey model; for colour streams, add --rgb")
    with join_ranks(training.device) as ranks:
        return _Run(corpus, validation, training, ranks, report).finish()


def _split(images: Corpus, held_out: Sequence[Path], report: Report) -> tuple[Corpus, Corpus]:
    """The images to train on and to validate on.

    Without a readable one among `held_out`, a tenth of `images` is set aside. A single image has to serve for both.
    """
    if (named := images.of(held_out)).first_readable(0) is not None:
        return images, named
    if held_out:
        report("no validation image can be read, so some of the training images are held out in their place")
    count = min(-(-len(images) // 10), _VALIDATION_IMAGES)
    places = [(2 * index + 1) * len(images) // (2 * count) for index in range(count)]
    chosen = [images.paths[place] for place in places]
    if images.of(chosen).first_readable(0) is None and (place := images.first_readable(places[0])) is not None:
        chosen = [images.paths[place]]
    rest = images.of([path for path in images.paths if path not in chosen])
    return images if rest.first_readable(0) is None else rest, images.of(chosen)


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """The first Ctrl-C only sets the event, so that the step in hand can end. A second is not held back."""
    asked = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield asked
        return

    def note(*_: object) -> None:
        asked.set()
        signal.signal(signal.SIGINT, previous)

    previous = signal.signal(signal.SIGINT, note)
    try:
        yield asked
    finally:
        signal.signal(signal.SIGINT, previous)


def _method(network: Refiner) -> Estimate:
    return lambda seen: refine(seen, network, network.architecture.demosaics)


class _Run:
    def __init__(self, corpus: Corpus, held_out: Corpus, training: Training, ranks: Ranks, report: Report) -> None:
        self._training = training
        self._ranks = ranks
        self._report = report
        self._teacher = Teacher(training.teacher, ranks.device) if training.teacher else None

        resuming = training.checkpoint.exists()
        demosaics = (
            has_colour_head(training.checkpoint) if resuming else training.channels == PLANES and not training.lite
        )
        self._network, rate = starting_network(training, demosaics, report)
        self._network.to(ranks.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        rate = training.learning_rate or rate
        self._optimiser = Optimiser(self._network, rate)
        recipe = Recipe(
            training.channels, training.block, training.bits, training.prefix_share, training.batch_size, training.seed
        )
        self._cutter = Cutter(corpus, recipe, ranks.rank, pinned=ranks.device.type == "cuda")

        quantiser = Quantiser(min(training.bits, key=lambda bits: abs(bits - 3)), training.block)
        side = math.isqrt(_VALIDATION_PIXELS // min(len(held_out), _VALIDATION_IMAGES))
        crops = held_out.centre_crops(side, _VALIDATION_IMAGES)
        self._validation = Validation(crops, training.channels, quantiser, ranks.device, demosaics)
        self._before = self._validation.picture(_method(self._network), 0)

        names = b"/".join(os.fsencode(path.name) for path in (*corpus.paths, *held_out.paths))
        self._identity = asdict(recipe) | asdict(self._network.architecture)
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
            params = MrfParams.default(quantiser.bits)
            baseline = self._validation.score(lambda seen: Refined(*methods.mrf(seen, DEFINITIONS, params)))
            self._progress = Progress(baseline, [], {})
            self._validate(None)
        self._save()

    def finish(self) -> Progress:
        cutters = min(thread_count(self._training.threads), _MOST_CUTTERS)
        with closing(self._cutter.batches(self._progress.step, cutters)) as batches, _deferred_interrupt() as interrupt:
            finished = self._train(batches, interrupt)
        if not finished:
            self._save_interrupted()
            raise KeyboardInterrupt
        if self._ranks.rank == 0:
            after = self._validation.picture(_method(self._best_network()), 0)
            outputs.write_comparison(self._training.beside(".png"), self._validation.originals[0], self._before, after)
            outputs.write_curve(self._training.beside(".curve.png"), self._progress)
        return self._progress

    def _train(self, batches: Iterator[Crops], interrupt: threading.Event) -> bool:
        """Take steps until the budget is spent. Returns False if interrupted before that."""
        training, progress = self._training, self._progress
        model = self._ranks.replicate(self._network)
        began = time.monotonic() - progress.seconds
        core_began = time.process_time() - progress.core_seconds
        done = training.share_done(progress.step, progress.seconds)
        losses = []
        with tqdm(total=1, initial=min(done, 1), bar_format=_BAR, disable=self._ranks.rank > 0 or None) as bar:
            while done < 1:
                losses.append(self._step(model, send(next(batches), self._ranks.device), done))
                progress.step += 1
                progress.seconds, stops = self._ranks.agree(time.monotonic() - began, interrupt.is_set())
                progress.core_seconds = time.process_time() - core_began
                done = training.share_done(progress.step, progress.seconds)
                if progress.step % training.validate_every == 0 or done >= 1:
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
        pairs = make_pairs(crops, self._training.block)
        # bfloat16 has the range of float32, so it needs no loss scaling.
        mixed = device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)
        with torch.autocast(device.type, torch.bfloat16, enabled=mixed):
            refined = model(pairs.inputs, pairs.layout, self._network.architecture.demosaics)
        loss = loss_of(refined, pairs, self._teacher, self._training.feature_weight)
        loss.backward()
        self._optimiser.step(self._progress.step, done)
        return loss.detach()

    def _validate(self, loss: float | None) -> None:
        progress = self._progress
        psnr = self._validation.score(_method(self._network))
        record = Record(progress.step, progress.seconds, progress.core_seconds, loss, psnr)
        progress.records.append(record)
        # A feature loss trades PSNR away on purpose, so PSNR cannot choose between its weights: the latest are kept.
        if self._teacher or progress.best is record:
            progress.best_weights = {name: it.detach().clone() for name, it in self._network.state_dict().items()}

    def _scores(self) -> str:
        records = self._progress.records
        return f"{records[-1].psnr:.2f} dB (start {records[0].psnr:.2f}, mrf {self._progress.mrf_psnr:.2f})"

    def _best_network(self) -> Refiner:
        best = copy.deepcopy(self._network)
        best.load_state_dict(self._progress.best_weights)
        return best

    def _save(self) -> None:
        """The checkpoint goes first: the other two files follow from it, and a resumed run writes them again."""
        self._ranks.agree(0)  # every rank has read what this replaces
        if self._ranks.rank > 0:
            return
        training = self._training
        save_checkpoint(training.checkpoint, self._identity, self._network, self._optimiser, self._progress)
        save_weights(Weights(self._best_network(), training.bits), training.output)
        outputs.write_log(training.beside(".csv"), self._progress)

    def _save_interrupted(self) -> None:
        """The checkpoint does not learn of this last validation, so that a resumed run ends as an unbroken one."""
        self._save()
        if self._ranks.rank > 0:
            return
        self._report(f"saved at step {self._progress.step}; --resume goes on from there")
        if self._teacher or self._validation.score(_method(self._network)) > self._progress.best.psnr:
            save_weights(Weights(self._network, self._training.bits), self._training.output)
