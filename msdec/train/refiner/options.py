"""The options of `msdec train refiner`, beyond those of every run."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True, kw_only=True)
class RefinerOptions:
    """The help of the command says what each means.

    Attributes:
        noise: The least and the greatest deviation of the noise that is added to the input, in grey values.
        has_targets: The examples come with their noisy partners.
    """

    channels: int = 1
    lite: bool = False
    block: int = 3
    bits: tuple[int, ...] = (2, 3, 4)
    batch_size: int = 8
    prefix_share: float = 0.2
    text_share: float | None = None
    noise: tuple[float, float] | None = None
    has_targets: bool = False
    start: Path | None = None
    from_scratch: bool = False
    trunk: tuple[int, int, int] | None = None
    follows_mrf: bool | None = None
    teacher: str | None = None
    feature_weight: float = 1.0
    seed: int = 0

    @property
    def denoises(self) -> bool:
        return self.has_targets or self.noise is not None
