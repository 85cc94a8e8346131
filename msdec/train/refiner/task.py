"""The refiner as a task."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from msdec.format.settings import Quantiser
from msdec.kernels.select import operations_for, select_kernels
from msdec.reconstruct.methods.mrf import MRF
from msdec.reconstruct.methods.refiner import Refiner
from msdec.reconstruct.mrf.params import as_json
from msdec.reconstruct.neural.network import Network
from msdec.reconstruct.observation import Observation
from msdec.train.checkpoint import Checkpoint
from msdec.train.examples import Example, Sent
from msdec.train.losses import Teacher, loss_of
from msdec.train.progress import ALL, Progress, Scores
from msdec.train.ranks import Ranks
from msdec.train.refiner.crops import Crops, Cutter
from msdec.train.refiner.options import RefinerOptions
from msdec.train.refiner.pairs import make_pairs, send
from msdec.train.refiner.start import resumed_weights, starting_weights
from msdec.train.splitting import MOST_HELD_OUT, Split
from msdec.train.task import Task
from msdec.train.validation import Validation
from msdec.train.window import Window

_VALIDATION_PIXELS = MOST_HELD_OUT * 384**2  # fewer images get larger crops
_REPEATED = ("batch_size", "prefix_share", "text_share", "teacher", "feature_weight", "seed")


class RefinerTask(Task[Network, Crops]):
    """Trains a `Refiner`'s network directly, since its inputs stack across settings and observations do not."""

    name, baseline_name = "refiner", "mrf"

    def __init__(self, images: Split, options: RefinerOptions, ranks: Ranks, earlier: Checkpoint | None) -> None:
        super().__init__(images)
        self._options, self._device = options, ranks.device
        start, self.learning_rate = starting_weights(options, images.training.report)
        self._start = Refiner(start).snapshot(ranks.device)
        self._weights = resumed_weights(options, earlier) if earlier else start
        self.module = self._weights.network.to(ranks.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self._mrf = MRF(self._weights.mrf).freeze(ranks.device) if self._weights.mrf else None
        self._teacher = Teacher(options.teacher, ranks.device) if options.teacher else None
        self.keeps_latest = self._teacher is not None

        self.settings = asdict(self.module.architecture) | {name: getattr(options, name) for name in _REPEATED}
        noise = options.noise and list(options.noise)
        self.settings |= {"bits": list(options.bits), "noise": noise, "targets": options.has_targets}
        self.facts = {"mrf": as_json(self._weights.mrf)}

        self._window = Window(images.training, options.batch_size, options.seed, ranks)
        self._cutter = Cutter(self._window, options, ranks)
        quantiser = Quantiser(min(options.bits, key=lambda bits: abs(bits - 3)), options.block)
        examples = images.validation.middles(math.isqrt(_VALIDATION_PIXELS // len(images.validation)))
        examples = _with_noise(examples, options.channels, *options.noise) if options.noise else examples
        sent, demosaics = Sent(quantiser, quantiser.subimages), self.module.architecture.demosaics
        self._validation = Validation(examples, options.channels, sent, ranks.device, demosaics)

    def batch(self, step: int) -> Crops:
        return self._cutter.batch(step)

    def losses(self, batch: Crops) -> Iterator[Tensor]:
        shape, device = self.module.architecture, self._device
        pairs = make_pairs(send(batch, device), shape, self._guess if self._mrf else None)
        # bfloat16 has the range of float32, so it needs no loss scaling.
        mixed = device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)
        with torch.autocast(device.type, torch.bfloat16, enabled=mixed):
            refined = self.module(pairs.inputs, batch.layout, shape.demosaics)
        yield loss_of(refined, pairs.wanted, self._teacher, self._options.feature_weight)

    def scores(self, module: Network) -> Scores:
        return {ALL: self._validation.score(self._refiner(module).snapshot(self._device))}

    def baseline(self) -> Scores:
        return {ALL: self._validation.score(MRF.pretrained().freeze(self._device))}

    def save(self, best: Network, progress: Progress, path: Path) -> None:
        self._refiner(best).save(path)

    def images_seen(self, steps: int) -> int:
        return self._window.images_seen(steps)

    def illustrate(self, best: Network, path: Path) -> None:
        self._validation.draw({"before": self._start, "after": self._refiner(best).snapshot(self._device)}, path)

    def _refiner(self, network: Network) -> Refiner:
        return Refiner(self._weights._replace(network=network))

    def _guess(self, seen: Observation) -> Tensor:
        assert self._mrf is not None
        return self._mrf.descend(seen, operations_for(self._device, select_kernels(self._device))).samples


def _with_noise(examples: list[Example], channels: int, least: float, most: float) -> list[Example]:
    """Their deviations are spread evenly over the range, and the noise is the same in every run."""
    random, noisy = np.random.default_rng(0), []
    for index, example in enumerate(examples):
        deviation = least + (most - least) * (index + 0.5) / len(examples)
        noise = random.normal(0, deviation, (*example.pixels.shape[:2], min(channels, 3)))
        noisy.append(example._replace(noisy=(example.pixels + noise).round().clip(0, 255).astype(np.uint8)))
    return noisy
