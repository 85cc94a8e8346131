"""The constants of the MRF, and the files that hold one set for each M."""

import json
import os
import re
import sys
from dataclasses import asdict, dataclass, field
from functools import cache
from numbers import Real
from pathlib import Path
from typing import Any, cast

from msdec.errors import SettingsError, describe
from msdec.files.atomic import write_atomically
from msdec.format.settings import BITS, whole_number
from msdec.reconstruct.mrf.prior import Prior, built
from msdec.weights import FOLDER

PAPER = "paper"  # in place of a file's name
_VERSION = 2  # which added the fitted prior


@dataclass(frozen=True, kw_only=True)
class MrfParams:
    """Constants of the energy and of its solver. Lengths are in grey values.

    Start from `default` or `paper`, and change them with `dataclasses.replace`. A fitted prior has a γ, a threshold
    and a Huber width for each filter, which are multiples of the ones here.

    Attributes:
        sigma: σ, the noise in the data term (Eq. 25).
        gamma: γ, the weight of smoothness against a data term in nats (Eq. 20), for a whole stream.
        threshold: T, the contrast at which an edge is left alone (Eq. 28).
        alpha: α, how much more neighbours with unlike shifts interact (Eq. 29). Only the paper's prior uses it.
        huber: Responses below this cost quadratically, which makes the L1 term differentiable.
        steps: The solver's steps. Fixed, so that a result never depends on its batch.
        prior: The fitted filters. Without them, the prior is the paper's.
    """

    sigma: float
    gamma: float
    threshold: float
    alpha: float
    huber: float
    steps: int
    prior: Prior | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        whole_number(self.steps, range(100_001), "steps")
        for name, least in (("sigma", 0.01), ("gamma", 0), ("threshold", 0), ("alpha", 0), ("huber", 0.001)):
            value = getattr(self, name)
            if not isinstance(value, Real) or not least <= cast(float, value) <= sys.float_info.max:
                raise SettingsError(f"{name} must be a finite number from {least}, not {value!r}")
        if self.prior is not None:
            object.__setattr__(self, "prior", built(Prior, self.prior, "prior"))

    @staticmethod
    def default(bits: int = 3) -> "MrfParams":
        """The shipped constants for streams of M = `bits`, with the fitted prior."""
        return _shipped("mrf_fitted.json")[whole_number(bits, BITS, "bits")]

    @staticmethod
    def paper(bits: int = 3) -> "MrfParams":
        """The shipped constants of the paper's prior, for streams of M = `bits`."""
        return _shipped("mrf_paper.json")[whole_number(bits, BITS, "bits")]


@cache
def _shipped(name: str) -> dict[int, MrfParams]:
    return load_params(FOLDER / name)


def load_params(path: str | os.PathLike[str]) -> dict[int, MrfParams]:
    """Read a file from `msdec train mrf`, in any Unicode encoding that an editor may have saved it in.

    The name "paper" stands for the paper's prior, unless there is such a file.
    """
    if os.fspath(path) == PAPER and not Path(path).is_file():
        return {bits: MrfParams.paper(bits) for bits in BITS}
    try:
        return params_from(json.loads(Path(path).read_bytes()))
    except OSError as error:
        raise SettingsError(describe(error)) from error
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise SettingsError(f"{path}: not a file of constants from `msdec train mrf` ({describe(error)})") from error


def params_from(content: Any) -> dict[int, MrfParams]:
    """The inverse of `as_json`. Raises whatever built-in error a malformed `content` leads to."""
    if content["version"] not in range(1, _VERSION + 1):
        raise ValueError(f"version {content['version']!r} is not 1 or {_VERSION}; upgrade msdec")
    return {whole_number(int(bits), BITS, "bits"): MrfParams(**values) for bits, values in content["bits"].items()}


def as_json(params: dict[int, MrfParams]) -> dict[str, Any]:
    return {"version": _VERSION, "bits": {bits: asdict(values) for bits, values in params.items()}}


def save_params(params: dict[int, MrfParams], path: Path) -> None:
    text = json.dumps(as_json(params), indent=2)
    each_array_on_a_line = re.sub(r"\[[^\"{}]*\]", lambda array: json.dumps(json.loads(array[0])), text)
    write_atomically(path, f"{each_array_on_a_line}\n".encode())
