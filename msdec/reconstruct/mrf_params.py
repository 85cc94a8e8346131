"""The constants of the MRF, and the files that hold one set for each M."""

import json
import math
import os
from dataclasses import asdict, dataclass
from functools import cache
from numbers import Real
from pathlib import Path

from msdec.errors import SettingsError, describe
from msdec.files.atomic import write_atomically
from msdec.format.settings import BITS, whole_number
from msdec.weights import FOLDER

_VERSION = 1


@dataclass(frozen=True, kw_only=True)
class MrfParams:
    """Constants of the energy and of its solver. Lengths are in grey levels.

    Attributes:
        sigma: σ, the noise in the data term (Eq. 25).
        gamma: γ, the weight of smoothness against a data term in nats (Eq. 20), for a whole stream.
        threshold: T; neighbours whose centres differ by this much do not interact (Eq. 28).
        alpha: α, how much more neighbours with unlike shifts interact (Eq. 29).
        huber: Differences below this cost quadratically, which makes the L1 term differentiable.
        steps: The solver's steps. Fixed, so that a result never depends on its batch.
    """

    sigma: float
    gamma: float
    threshold: float
    alpha: float
    huber: float
    steps: int

    def __post_init__(self) -> None:
        whole_number(self.steps, range(100_001), "steps")
        for name, least in (("sigma", 0.01), ("gamma", 0), ("threshold", 0), ("alpha", 0), ("huber", 0.001)):
            value = getattr(self, name)
            if not isinstance(value, Real) or not least <= float(value) < math.inf:
                raise SettingsError(f"{name} must be a finite number from {least}, not {value!r}")

    @staticmethod
    def default(bits: int = 3) -> "MrfParams":
        """The shipped constants for streams of M = `bits`."""
        return _shipped()[whole_number(bits, BITS, "bits")]


@cache
def _shipped() -> dict[int, MrfParams]:
    return load_params(FOLDER / "mrf_params.json")


def load_params(path: str | os.PathLike[str]) -> dict[int, MrfParams]:
    """Read a file from `msdec train mrf`, in any Unicode encoding that an editor may have saved it in."""
    try:
        content = json.loads(Path(path).read_bytes())
        if content["version"] != _VERSION:
            raise ValueError(f"version {content['version']!r} is not {_VERSION}; upgrade msdec")
        return {whole_number(int(bits), BITS, "bits"): MrfParams(**values) for bits, values in content["bits"].items()}
    except OSError as error:
        raise SettingsError(describe(error)) from error
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise SettingsError(f"{path}: not a file of constants from `msdec train mrf` ({describe(error)})") from error


def save_params(params: dict[int, MrfParams], path: Path) -> None:
    content = {"version": _VERSION, "bits": {bits: asdict(values) for bits, values in params.items()}}
    write_atomically(path, (json.dumps(content, indent=2) + "\n").encode())
