"""The state of a training run, in one atomic, versioned file."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Self

from torch import Tensor

from msdec.errors import WeightsError, describe
from msdec.reconstruct.neural.weights import read_tensors, write_tensors
from msdec.train.optimiser import Optimiser
from msdec.train.progress import ALL, Progress, Record
from msdec.train.task import Task

_KIND = "checkpoint"
# 2 added the position between validations, 3 the constants of a followed MRF, and 4 the other tasks and their parts.
_VERSION = 4
_EARLIER_SETTINGS = {  # what a run had, if its checkpoint is from before the setting
    "task": "refiner",
    "demosaics": False,
    "follows_mrf": False,
    "denoises": False,
    "noise": None,
    "targets": False,
    "teacher": None,
    "feature_weight": 1.0,
    "prefix_share": 0.2,
    "text_share": None,
}
_MALFORMED = (KeyError, IndexError, TypeError, ValueError, AttributeError, RuntimeError)


def save_checkpoint(path: Path, task: Task, optimiser: Optimiser, progress: Progress) -> None:
    groups = {"network": task.module.state_dict(), "optimiser": optimiser.state(), "best": progress.best_weights}
    tensors = {f"{group}/{name}": value for group, values in groups.items() for name, value in values.items()}
    run = _settings_of(task) | {"learning_rate": optimiser.learning_rate}
    facts = {"run": run, "progress": asdict(replace(progress, best_weights={}))}
    write_tensors(path, _KIND, _VERSION, facts | task.facts, tensors)


def _settings_of(task: Task) -> dict[str, Any]:
    return {"task": task.name, **task.settings, "image_names": task.images.names}


@dataclass(frozen=True)
class Checkpoint:
    """A file from `save_checkpoint`, of any release."""

    path: Path
    facts: dict[str, Any]
    tensors: dict[str, Tensor]

    @classmethod
    def read(cls, path: Path, task: str) -> Self:
        checkpoint = cls(path, *read_tensors(path, _KIND, _VERSION))
        checkpoint._check({"task": task})
        return checkpoint

    @property
    def settings(self) -> dict[str, Any]:
        return _EARLIER_SETTINGS | self.facts["run"]

    @contextmanager
    def being_read(self) -> Iterator[None]:
        """Turn any fault in its content into one that names it."""
        try:
            yield
        except WeightsError:
            raise
        except _MALFORMED as error:
            raise WeightsError(
                f"{self.path}: the checkpoint is incomplete ({describe(error)}); move it away, "
                "and --resume continues from the weights beside it"
            ) from error

    def restore(self, task: Task, learning_rate: float | None) -> tuple[Optimiser, Progress]:
        """Put its weights in the task's module, if it is of the same run. The learning rate may be another."""
        settings = _settings_of(task)
        if self.facts["version"] < 4:  # it knew its images by a list that is no longer made
            del settings["image_names"]
        self._check(settings)
        with self.being_read():
            task.module.load_state_dict(self._group("best/"))  # which checks them
            task.module.load_state_dict(self._group("network/"))
            optimiser = Optimiser(task.module, learning_rate or float(self.settings["learning_rate"]))
            optimiser.load_state(self._group("optimiser/"))
            stored = self.facts.get("progress") or self._progress_before_version_4()
            records = [Record(**record) for record in stored["records"]]
            return optimiser, Progress(**stored | {"records": records, "best_weights": self._group("best/")})

    def _check(self, settings: dict[str, Any]) -> None:
        with self.being_read():
            changed = [name for name in settings if self.settings[name] != settings[name]]
        said = ["it had other images" if it == "image_names" else f"{it} was {self.settings[it]}" for it in changed]
        if said:
            raise WeightsError(
                f"{self.path}: made with other settings ({'; '.join(said)}); repeat them, or give another -o"
            )

    def _group(self, prefix: str) -> dict[str, Tensor]:
        return {name.removeprefix(prefix): value for name, value in self.tensors.items() if name.startswith(prefix)}

    def _progress_before_version_4(self) -> dict[str, Any]:
        """It has no digest of its validation pictures, so its best weights will be scored again."""
        records = self.facts["records"]
        position = self.facts.get("position") or records[-1]
        best = records[-1] if self.settings["teacher"] else max(records, key=lambda record: record["psnr"])
        times = {name: position[name] for name in ("step", "seconds", "core_seconds")}
        return {"records": records, "best_steps": {ALL: best["step"]}, **times}
