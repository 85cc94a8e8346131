"""What differs between training the refiner, the prior and the joiner."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

from torch import Tensor, nn

from msdec.train.progress import ALL, Progress, Scores
from msdec.train.splitting import Split

Batch = TypeVar("Batch")
Module = TypeVar("Module", bound=nn.Module)


class Task(ABC, Generic[Module, Batch]):
    """A module, its batches, its loss, its score and its file.

    Attributes:
        name: Its command.
        baseline_name: What its scores are compared with, in the log.
        module: What is trained. It starts alike on every rank.
        learning_rate: The one that suits its start.
        settings: What a resumed run must repeat, as JSON can hold it.
        facts: Anything else that its checkpoint must hold, likewise.
        keeps_latest: Its loss gives PSNR away on purpose, so that PSNR cannot choose between its weights.
    """

    name: ClassVar[str]
    baseline_name: ClassVar[str]
    module: Module
    learning_rate: float
    settings: dict[str, Any]
    keeps_latest = False

    def __init__(self, images: Split) -> None:
        self.images = images
        self.facts: dict[str, Any] = {}

    @abstractmethod
    def batch(self, step: int) -> Batch:
        """Make a batch on the host, on any thread. See Note [Batches are a function of the step]."""

    @abstractmethod
    def losses(self, batch: Batch) -> Iterator[Tensor]:
        """Yield the terms of the loss. Each is differentiated before the next is made, which saves memory."""

    @abstractmethod
    def scores(self, module: Module) -> Scores:
        """Judge a copy of the module, or the module itself, on the validation pictures."""

    @abstractmethod
    def baseline(self) -> Scores: ...

    @abstractmethod
    def save(self, best: Module, progress: Progress, path: Path) -> None:
        """Write the file that a decoder takes."""

    @abstractmethod
    def images_seen(self, steps: int) -> int: ...

    def part_of(self, tensor: str) -> str:
        """Name the score that decides whether a tensor of the module's state is kept."""
        return ALL

    def has_gained(self, progress: Progress) -> bool:
        """Say whether `save` would write anything but the start."""
        return any(progress.best_steps.values())

    def illustrate(self, best: Module, path: Path) -> None:
        """Draw a validation picture before and after, if one shows much."""
