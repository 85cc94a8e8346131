"""The options of a training run, and the network that it starts from."""

import os
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import torch

from msdec.errors import SettingsError, WeightsError
from msdec.reconstruct.mosaic import PLANES
from msdec.reconstruct.neural.network import Architecture, Refiner
from msdec.reconstruct.neural.weights import SHIPPED, SHIPPED_LITE, checked_architecture, load_weights
from msdec.train.corpus import Report

# The shipped width, hidden and depth, by channels.
_TRUNKS = {1: (48, 64, 9), 3: (64, 80, 12), PLANES: (80, 96, 6)}
_LITE_TRUNKS = {1: (16, 32, 4), 3: (32, 32, 3), PLANES: (48, 48, 3)}
_SCRATCH_RATE, _FINE_TUNING_RATE = 0.006, 0.001


@dataclass(frozen=True, kw_only=True)
class Training:
    """The options of `msdec train refiner`. Exactly one of `steps` and `minutes` is set."""

    output: Path
    steps: int | None = None
    minutes: float | None = None
    channels: int = 1
    lite: bool = False
    block: int = 3
    bits: tuple[int, ...] = (2, 3, 4)
    prefix_share: float = 0.2
    start: Path | None = None
    from_scratch: bool = False
    trunk: tuple[int, int, int] | None = None
    teacher: str | None = None
    feature_weight: float = 1.0
    batch_size: int = 8
    learning_rate: float | None = None
    seed: int = 0
    validate_every: int = 500
    resume: bool = False
    device: str | None = None
    threads: int | None = None

    def beside(self, suffix: str) -> Path:
        return self.output.with_name(self.output.name + suffix)

    @property
    def checkpoint(self) -> Path:
        return self.beside(".checkpoint")

    def share_done(self, step: int, seconds: float) -> float:
        return step / self.steps if self.steps else seconds / (60 * (self.minutes or 0))

    def check_output(self) -> None:
        """Fail now, and not after the work, if the results could not be kept."""
        if self.output.is_dir():
            raise SettingsError(f"{self.output} is a folder; name the file, as in -o {self.output / 'my.safetensors'}")
        nearest = next(folder for folder in self.output.absolute().parents if folder.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
            raise SettingsError(f"cannot write {self.output}, since {nearest} is not a writable folder")
        if self.checkpoint.exists() and not self.resume:
            raise SettingsError(
                f"{self.checkpoint} is from an earlier run; add --resume to go on with it, or delete it"
            )


def starting_network(training: Training, demosaics: bool, report: Report) -> tuple[Refiner, float]:
    """The network to train, and the learning rate that suits it."""
    if training.from_scratch:
        return _random_network(training, demosaics), _SCRATCH_RATE
    weights = load_weights(training.start or (SHIPPED_LITE if training.lite else SHIPPED)[training.channels])
    shape = weights.network.architecture
    if (shape.channels, shape.block) == (training.channels, training.block):
        trunk = training.trunk or (shape.width, shape.hidden, shape.depth)
        return _grown(weights.network, _random_network(replace(training, trunk=trunk), demosaics)), _FINE_TUNING_RATE
    if training.start:
        raise WeightsError(f"{training.start}: these weights are for {weights}; check --rgb, --bayer and --block")
    report(f"the shipped weights are for N = {shape.block}, so training starts from scratch")
    return _random_network(training, demosaics), _SCRATCH_RATE


def _random_network(training: Training, demosaics: bool) -> Refiner:
    trunk = training.trunk or (_LITE_TRUNKS if training.lite else _TRUNKS)[training.channels]
    sizes = Architecture(training.channels, training.block, *trunk, demosaics)
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(training.seed)
        return Refiner(checked_architecture(asdict(sizes)))


def _grown(trained: Refiner, fresh: Refiner) -> Refiner:
    """`trained`, spread evenly through `fresh`, whose further blocks and head start by changing nothing."""
    old, new = trained.architecture, fresh.architecture
    if new.depth < old.depth or (new.width, new.hidden) != (old.width, old.hidden):
        raise SettingsError(
            f"the starting trunk is {old.width} {old.hidden} {old.depth}, and --trunk can only deepen it; "
            "for another, add --from-scratch"
        )
    for name, parameter in fresh.blocks.named_parameters():
        if ".mix." in name:
            parameter.data.zero_()
    for index, block in enumerate(trained.blocks):
        fresh.blocks[index * new.depth // old.depth] = block
    fresh.centres, fresh.facts, fresh.head = trained.centres, trained.facts, trained.head
    if old.demosaics and new.demosaics:
        fresh.colours = trained.colours
    return fresh
