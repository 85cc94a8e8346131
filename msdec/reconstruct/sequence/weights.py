"""The joiner's weights: the shipped file, and reading and writing any."""

import os
from pathlib import Path

import torch

from msdec.errors import WeightsError, describe
from msdec.format.settings import BITS, whole_number
from msdec.reconstruct.neural.weights import read_tensors, write_tensors
from msdec.reconstruct.sequence.joiner import Joiner
from msdec.weights import FOLDER

SHIPPED = FOLDER / "sequence.safetensors"
_KIND = "sequence"
_VERSION = 1


def save_joiner(joiner: Joiner, path: Path) -> None:
    write_tensors(path, _KIND, _VERSION, {"bits": joiner.bits}, joiner.state_dict())


def load_joiner(path: str | os.PathLike[str], data: bytes | None = None) -> Joiner:
    """Read and check a weights file. The joiner is on the CPU."""
    facts, tensors = read_tensors(path, _KIND, _VERSION, data)
    try:
        bits = tuple(whole_number(value, BITS, "bits") for value in facts["bits"])
        with torch.device("meta"):  # draws no random numbers
            joiner = Joiner(bits)
        joiner.load_state_dict({name: tensor.float() for name, tensor in tensors.items()}, assign=True)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise WeightsError(f"{path}: it does not hold the network that it should ({describe(error)})") from error
    if not bits or not all(weight.isfinite().all() for weight in joiner.parameters()):
        raise WeightsError(f"{path}: it covers no setting, or holds weights that are not finite numbers")
    return joiner
