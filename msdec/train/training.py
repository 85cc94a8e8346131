"""The options of a training run."""

from dataclasses import dataclass
from pathlib import Path

from msdec.errors import SettingsError
from msdec.train.outputs import check_writable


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
    text_share: float | None = None
    start: Path | None = None
    from_scratch: bool = False
    trunk: tuple[int, int, int] | None = None
    follows_mrf: bool | None = None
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

    @property
    def pictures(self) -> list[Path]:
        """The comparison and the learning curve."""
        return [self.beside(".png"), self.beside(".curve.png")]

    def share_done(self, step: int, seconds: float) -> float:
        return step / self.steps if self.steps else seconds / (60 * (self.minutes or 0))

    def check_output(self) -> None:
        """Fail now, and not after the work, if the results could not be kept."""
        check_writable(self.output, "my.safetensors")
        if self.checkpoint.exists() and not self.resume:
            raise SettingsError(
                f"{self.checkpoint} is from an earlier run; add --resume to go on with it, or delete it"
            )
