"""Network weights: the shipped files, and reading and writing any. Safetensors only, so loading runs no code."""

import json
import os
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from msdec.errors import NewerVersionError, SettingsError, WeightsError, describe
from msdec.files.atomic import write_atomically
from msdec.format.settings import BITS, BLOCKS, whole_number
from msdec.reconstruct.mosaic import PLANES
from msdec.reconstruct.mrf.params import MrfParams, as_json, params_from
from msdec.reconstruct.neural.network import Architecture, Network
from msdec.weights import FOLDER

MODELS = {1: "grey", 3: "RGB", PLANES: "Bayer"}  # by channels; one Bayer model serves every pattern
_KIND = "refiner"
# A network is written in the earliest version that has all its parts.
_ADDED_IN = {"demosaics": 2, "follows_mrf": 3, "denoises": 4}
_VERSION = 4
_SIZES = {
    "channels": range(1, 5),
    "block": BLOCKS,
    "width": range(1, 1025),
    "hidden": range(1, 1025),
    "depth": range(1, 65),
}


def shipped(channels: int, suffix: str = "") -> Path:
    """The small networks have the suffix "-lite"."""
    return FOLDER / f"{MODELS[channels].lower()}{suffix}.safetensors"


class Weights(NamedTuple):
    """What a file holds.

    Attributes:
        bits: The values of M that the network was trained for. It serves every overflow rule and prefix.
        mrf: If it follows the MRF, the constants for each M that it was trained with. So a later change to the shipped
            prior does not change its pictures.
    """

    network: Network
    bits: tuple[int, ...]
    mrf: dict[int, MrfParams]


def describe_coverage(channels: int, block: int, bits: tuple[int, ...]) -> str:
    return f"{MODELS[channels]} with N = {block} and M = {', '.join(map(str, bits))}"


def write_tensors(path: Path, kind: str, version: int, facts: dict, tensors: dict[str, Tensor]) -> None:
    """Write a safetensors file whose one metadata entry, `msdec`, is JSON: its kind, its version and `facts`."""
    metadata = {"msdec": json.dumps({"kind": kind, "version": version, **facts})}
    packed = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    write_atomically(path, safetensors.torch.save(packed, metadata), durable=True)


def read_tensors(
    path: str | os.PathLike[str], kind: str, version: int, data: bytes | None = None
) -> tuple[dict, dict[str, Tensor]]:
    """The facts and tensors of a file from `write_tensors`, whose `data` may have been read already."""
    try:
        data = Path(path).read_bytes() if data is None else data
        tensors = safetensors.torch.load(data)
        index = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])
    except OSError as error:
        raise WeightsError(describe(error)) from error
    except (safetensors.SafetensorError, KeyError, ValueError, RuntimeError) as error:
        raise WeightsError(f"{path}: not a safetensors file, or a cut one ({describe(error)})") from error
    try:
        facts = json.loads(index["__metadata__"]["msdec"])
        is_ours = facts["kind"] == kind and facts["version"] >= 1
        is_newer = facts["version"] > version
    except (KeyError, TypeError, ValueError, RecursionError):
        is_ours = is_newer = False
    if not is_ours:
        command = "sequence" if kind == "sequence" else "refiner"
        raise WeightsError(f"{path}: not an msdec {kind} file; `msdec train {command}` makes them")
    if is_newer:
        raise NewerVersionError(f"{path}: {kind} version {facts['version']} is newer than this msdec; upgrade msdec")
    return facts, tensors


def save_weights(weights: Weights, path: Path) -> None:
    network = weights.network
    sizes = {name: value for name, value in asdict(network.architecture).items() if value is not False}
    facts = {"architecture": sizes, "bits": weights.bits} | ({"mrf": as_json(weights.mrf)} if weights.mrf else {})
    tensors = {name: it.float() for name, it in network.state_dict().items()}
    write_tensors(path, _KIND, max(_ADDED_IN.get(name, 1) for name in sizes), facts, tensors)


def checked_channels(channels: int) -> int:
    if whole_number(channels, range(1, PLANES + 1), "channels") not in MODELS:
        raise SettingsError(f"no picture has {channels} channels; grey has 1, RGB 3, and a mosaic's planes 4")
    return channels


def checked_architecture(sizes: dict) -> Architecture:
    checked = {name: whole_number(sizes[name], allowed, name) for name, allowed in _SIZES.items()}
    checked_channels(checked["channels"])
    demosaics = checked["channels"] == PLANES and sizes.get("demosaics") is True
    follows_mrf, denoises = (sizes.get(name) is True for name in ("follows_mrf", "denoises"))
    return Architecture(**checked, demosaics=demosaics, follows_mrf=follows_mrf, denoises=denoises)


def followed_mrf(facts: dict, architecture: Architecture, bits: Sequence[int]) -> dict[int, MrfParams]:
    """`Weights.mrf`, from a file's facts."""
    if not architecture.follows_mrf:
        return {}
    params = params_from(facts["mrf"])
    if any(it not in params or params[it].prior is None for it in bits):
        raise SettingsError("it lacks a fitted prior for one of its values of M")
    return params


def load_weights(path: str | os.PathLike[str], data: bytes | None = None) -> Weights:
    """Read and check a weights file. The network is on the CPU."""
    facts, tensors = read_tensors(path, _KIND, _VERSION, data)
    try:
        architecture = checked_architecture(facts["architecture"])
        bits = tuple(whole_number(value, BITS, "bits") for value in facts["bits"])
        mrf = followed_mrf(facts, architecture, bits)
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise WeightsError(f"{path}: its description of the network is invalid ({describe(error)})") from error
    with torch.device("meta"):  # takes no memory on the metadata's word, and draws no random numbers
        network = Network(architecture)
    if _shapes(tensors) != _shapes(network.state_dict()):
        raise WeightsError(f"{path}: its tensors do not match the network that it describes")
    if not bits or not all(it.is_floating_point() and it.float().isfinite().all() for it in tensors.values()):
        raise WeightsError(f"{path}: it covers no setting, or holds weights that are not finite numbers")
    network.load_state_dict({name: channels_last(it.float()) for name, it in tensors.items()}, assign=True)
    return Weights(network, bits, mrf)


def _shapes(tensors: dict[str, Tensor]) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in tensors.items()}


def channels_last(tensor: Tensor) -> Tensor:
    """A copy of a parameter, laid out as the convolutions run fastest."""
    return tensor.clone(memory_format=torch.channels_last if tensor.ndim == 4 else torch.contiguous_format)
