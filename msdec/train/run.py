"""What every training run is given, whatever it trains."""

import os
from dataclasses import dataclass
from pathlib import Path

from msdec.errors import SettingsError

_DEFAULT_MINUTES = 10.0


@dataclass(frozen=True, kw_only=True)
class Run:
    """Its budget is `steps`, or else `minutes`, or else ten minutes.

    Attributes:
        may_restart: Without `resume`, an earlier run's checkpoint is put aside, and is no reason to refuse.
    """

    output: Path
    steps: int | None = None
    minutes: float | None = None
    learning_rate: float | None = None
    validate_every: int = 500
    resume: bool = False
    may_restart: bool = False
    device: str | None = None
    threads: int | None = None

    def __post_init__(self) -> None:
        if self.steps and self.minutes:
            raise SettingsError("give the budget as --steps or as --minutes, not both")

    def beside(self, suffix: str) -> Path:
        return self.output.with_name(self.output.name + suffix)

    @property
    def checkpoint(self) -> Path:
        return self.beside(".checkpoint")

    @property
    def log(self) -> Path:
        return self.beside(".csv")

    @property
    def comparison(self) -> Path:
        return self.beside(".png")

    @property
    def curve(self) -> Path:
        return self.beside(".curve.png")

    @property
    def resumes_from_output(self) -> bool:
        """Whether all that is left of the run to be resumed is its result, which then serves as the start."""
        return self.resume and self.output.is_file() and not self.checkpoint.exists()

    def start(self, weights: Path | None, from_scratch: bool) -> tuple[Path | None, bool]:
        """Return the file to start from and whether to start from scratch, given what the user asked for."""
        return (self.output, False) if self.resumes_from_output else (weights, from_scratch)

    def share_done(self, step: int, seconds: float) -> float:
        return step / self.steps if self.steps else seconds / (60 * (self.minutes or _DEFAULT_MINUTES))

    def check_output(self) -> None:
        """Fail now, and not after the work, if the results could not be kept."""
        output = self.output
        if output.is_dir():
            raise SettingsError(f"{output} is a folder; name the file, as in -o {output / 'mine'}")
        nearest = next(folder for folder in output.absolute().parents if folder.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
            raise SettingsError(f"cannot write {output}, since {nearest} is not a writable folder")
        if self.checkpoint.exists() and not (self.resume or self.may_restart):
            raise SettingsError(
                f"{self.checkpoint} is from an earlier run; add --resume to continue with it, or give another -o"
            )
