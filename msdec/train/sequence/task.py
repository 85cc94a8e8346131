"""The joiner as a task."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from msdec.reconstruct.sequence.joiner import Joiner, Planes, first_memory, picture_of, without_contradictions
from msdec.reconstruct.sequence.weights import SHIPPED, load_joiner, save_joiner
from msdec.train.progress import ALL, Progress, Scores
from msdec.train.ranks import Ranks
from msdec.train.sequence.batches import Batch, make_batch
from msdec.train.splitting import Split
from msdec.train.task import Task
from msdec.train.window import Window

_STILLS, _STILL_SIDE = 16, 512  # for each batch, which has about as many scenes; and the side of a held-out one
_VALIDATION_BATCHES = 24
_FLOOR = 2.0  # in squared grey values; an error below it is not worth more effort
_HARM_WEIGHT = 1.0  # how much more a dB counts where a frame is worse than alone
_CLIPS = 10  # which random numbers are meant


@dataclass(frozen=True, kw_only=True)
class JoinerOptions:
    """The options of `msdec train sequence`, beyond those of every run."""

    bits: tuple[int, ...] = (2, 3, 4)
    start: Path | None = None
    from_scratch: bool = False
    seed: int = 0


class JoinerTask(Task[Joiner, Batch]):
    """Its PSNR is that of the frames after a clip's first, with `_FLOOR` added to the errors."""

    name, baseline_name = "sequence", "alone"

    def __init__(self, images: Split, options: JoinerOptions, ranks: Ranks) -> None:
        super().__init__(images)
        self._options, self._ranks = options, ranks
        self.module = _starting_joiner(options).to(ranks.device)
        self.learning_rate = 0.012 if options.from_scratch else 0.002
        self.settings = {"bits": list(options.bits), "seed": options.seed}
        self._window = Window(images.training, _STILLS, options.seed, ranks)
        stills, random = [it.pixels for it in images.validation.middles(_STILL_SIDE)], np.random.default_rng(0)
        self._validation = [
            make_batch(stills, options.bits, random).to(ranks.device) for _ in range(_VALIDATION_BATCHES)
        ]

    def batch(self, step: int) -> Batch:
        random = np.random.default_rng([self._options.seed, _CLIPS, self._ranks.rank, step])
        return make_batch([it.pixels for it in self._window.draw(step)], self._options.bits, random)

    def losses(self, batch: Batch) -> Iterator[Tensor]:
        batch = batch.to(self._ranks.device)
        gains = _psnr(_joined(self.module, batch), batch) - _psnr(batch.frames.alone[1:], batch)
        yield (_HARM_WEIGHT * gains.neg().relu() - gains).mean()

    @torch.no_grad()
    def scores(self, module: Joiner) -> Scores:
        return {ALL: float(torch.stack([_psnr(_joined(module, it), it).mean() for it in self._validation]).mean())}

    def baseline(self) -> Scores:
        return {ALL: float(torch.stack([_psnr(it.frames.alone[1:], it).mean() for it in self._validation]).mean())}

    def save(self, best: Joiner, progress: Progress, path: Path) -> None:
        save_joiner(best, path)

    def images_seen(self, steps: int) -> int:
        return self._window.images_seen(steps)


def _starting_joiner(options: JoinerOptions) -> Joiner:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(options.seed)
        joiner = Joiner(options.bits)
    with torch.no_grad():
        if options.from_scratch:
            joiner.head.weight.mul_(0.1)
            joiner.head.bias.mul_(0.1)
            return joiner
        start = load_joiner(options.start or SHIPPED)
        nearest = [int(np.abs(np.subtract(start.bits, bits)).argmin()) for bits in options.bits]
        joiner.load_state_dict(start.state_dict() | {"biases": start.biases[nearest]})
    return joiner


def _joined(joiner: Joiner, batch: Batch) -> Tensor:
    """Return the pictures of the frames after the first."""
    first, *later = (Planes(*parts) for parts in zip(*batch.frames, strict=True))
    memory, pictures = first_memory(first), []
    for frame in later:
        memory = joiner(without_contradictions(memory, frame, batch.bits), frame, batch.bits)
        pictures.append(picture_of(memory, frame))
    return torch.stack(pictures)


def _psnr(pictures: Tensor, batch: Batch) -> Tensor:
    """Return that of each plane in each of those frames."""
    return 10 * (255**2 / ((pictures - batch.truth[1:]).square().mean((2, 3, 4)) + _FLOOR)).log10()
