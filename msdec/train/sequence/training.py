"""The loop that trains a joiner."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from msdec.engine.devices import find_device
from msdec.reconstruct.sequence.joiner import Joiner, Planes, first_memory, picture_of
from msdec.reconstruct.sequence.weights import SHIPPED, load_joiner, save_joiner
from msdec.train.corpus import MOST_HELD_OUT, Corpus, Report, split
from msdec.train.optimiser import Optimiser
from msdec.train.sequence.batches import Batch, make_batch

_MOST_STILLS, _STILL_SIDE = 400, 512  # which take at most 315 MB
_VALIDATION_BATCHES = 24
_FLOOR = 2.0  # in squared grey values; an error below it is not worth more effort
_HARM_WEIGHT = 1.0  # how much more a dB counts where a frame is worse than alone


@dataclass(frozen=True, kw_only=True)
class SequenceTraining:
    """The options of `msdec train sequence`. Exactly one of `steps` and `minutes` is set."""

    output: Path
    steps: int | None = None
    minutes: float | None = None
    bits: tuple[int, ...] = (2, 3, 4)
    start: Path | None = None
    from_scratch: bool = False
    learning_rate: float | None = None
    seed: int = 0
    validate_every: int = 500
    device: str | None = None


def train_joiner(images: Corpus, held_out: Corpus, training: SequenceTraining, report: Report) -> tuple[float, float]:
    """Keep the best joiner so far in `training.output`. Return the dB gained in validation, at first and at best."""
    device = find_device(training.device)
    images, held_out = split(images, held_out, report)
    stills = images.centre_crops(_STILL_SIDE, _MOST_STILLS)
    others, random = held_out.centre_crops(_STILL_SIDE, MOST_HELD_OUT), np.random.default_rng(0)
    validation = [make_batch(others, training.bits, random).to(device) for _ in range(_VALIDATION_BATCHES)]
    joiner = _starting_joiner(training).to(device)
    optimiser = Optimiser(joiner, training.learning_rate or (0.012 if training.from_scratch else 0.002))

    first = best = _gain(joiner, validation)
    save_joiner(joiner, training.output)
    started = time.monotonic()

    def share_done(step: int) -> float:
        return step / training.steps if training.steps else (time.monotonic() - started) / 60 / (training.minutes or 0)

    for step in count():
        batch = make_batch(stills, training.bits, np.random.default_rng([training.seed, step]))
        gains = _gains(joiner, batch.to(device))
        (_HARM_WEIGHT * gains.neg().relu() - gains).mean().backward()
        optimiser.step(step, min(share_done(step), 1))
        is_last = share_done(step + 1) >= 1
        if is_last or (step + 1) % training.validate_every == 0:
            gain = _gain(joiner, validation)
            report(f"step {step + 1}: {gain:.2f} dB gained")
            if gain > best:
                best = gain
                save_joiner(joiner, training.output)
        if is_last:
            break
    return first, best


def _starting_joiner(training: SequenceTraining) -> Joiner:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(training.seed)
        joiner = Joiner(training.bits)
    with torch.no_grad():
        if training.from_scratch:
            joiner.head.weight.mul_(0.1)
            joiner.head.bias.mul_(0.1)
            return joiner
        start = load_joiner(training.start or SHIPPED)
        nearest = [int(np.abs(np.subtract(start.bits, bits)).argmin()) for bits in training.bits]
        joiner.load_state_dict(start.state_dict() | {"biases": start.biases[nearest]})
    return joiner


def _gains(joiner: Joiner, batch: Batch) -> Tensor:
    """Return the dB that each plane gains in each frame after the first, with `_FLOOR` added to the errors."""
    first, *later = (Planes(*parts) for parts in zip(*batch.frames, strict=True))
    memory, pictures = first_memory(first), []
    for frame in later:
        memory = joiner(memory, frame, batch.bits)
        pictures.append(picture_of(memory, frame))

    def level(estimates: Tensor) -> Tensor:
        return 10 * ((estimates - batch.truth[1:]).square().mean((2, 3, 4)) + _FLOOR).log10()

    return level(batch.frames.alone[1:]) - level(torch.stack(pictures))


@torch.no_grad()
def _gain(joiner: Joiner, batches: Sequence[Batch]) -> float:
    return float(torch.stack([_gains(joiner, batch).mean() for batch in batches]).mean())
