"""The state of a training run, in one atomic, versioned file."""

from dataclasses import asdict, dataclass, field
from pathlib import Path

from torch import Tensor

from msdec.errors import WeightsError, describe
from msdec.reconstruct.methods.mrf import MRF
from msdec.reconstruct.methods.refiner import Refiner
from msdec.reconstruct.mrf.params import as_json
from msdec.reconstruct.neural.network import Architecture
from msdec.reconstruct.neural.weights import checked_architecture, followed_mrf, read_tensors, write_tensors
from msdec.train.optimiser import Optimiser

_KIND = "checkpoint"
_VERSION = 3  # 2 added the position between validations, and 3 the constants of a followed MRF
_EARLIER_SETTINGS = {  # what a run had, if its checkpoint is from before the setting
    "demosaics": False,
    "follows_mrf": False,
    "denoises": False,
    "teacher": None,
    "feature_weight": 1.0,
    "prefix_share": 0.2,
    "text_share": None,
}
_MALFORMED = (KeyError, IndexError, TypeError, ValueError, AttributeError, RuntimeError)
_POSITION = ("step", "seconds", "core_seconds")


@dataclass
class Record:
    """One validation, and one row of the log. The scores are mean PSNR in dB."""

    step: int
    seconds: float
    core_seconds: float
    loss: float | None
    psnr: float


@dataclass
class Progress:
    """How far a run is.

    Attributes:
        records: The first is of the starting weights.
        step: How many steps are done. After an interruption, this and the times are ahead of the last record's.
    """

    mrf_psnr: float
    records: list[Record]
    best_weights: dict[str, Tensor] = field(repr=False)
    step: int = 0
    seconds: float = 0
    core_seconds: float = 0

    @property
    def best(self) -> Record:
        return max(self.records, key=lambda record: record.psnr)


def save_checkpoint(path: Path, run: dict, network: Refiner, optimiser: Optimiser, progress: Progress) -> None:
    """`run` holds the settings that a resumed run must repeat."""
    groups = {"network": network.network.state_dict(), "optimiser": optimiser.state(), "best": progress.best_weights}
    tensors = {f"{group}/{name}": value for group, values in groups.items() for name, value in values.items()}
    facts = {
        "run": run,
        "mrf_psnr": progress.mrf_psnr,
        "records": [asdict(record) for record in progress.records],
        "position": {name: getattr(progress, name) for name in _POSITION},
        "mrf": as_json(network.mrf.constants() if network.mrf else {}),
    }
    write_tensors(path, _KIND, _VERSION, facts, tensors)


def stored_architecture(path: Path) -> Architecture:
    """That of the checkpoint's network, which need not be what a new run with the same options would have."""
    facts, _ = read_tensors(path, _KIND, _VERSION)
    try:
        return checked_architecture(facts["run"])
    except _MALFORMED as error:
        raise _incomplete(path, error) from error


def load_checkpoint(path: Path, run: dict, network: Refiner, optimiser: Optimiser) -> Progress:
    """Restore `network` and `optimiser`, if the checkpoint is of the same `run`."""
    facts, tensors = read_tensors(path, _KIND, _VERSION)

    def group(prefix: str) -> dict[str, Tensor]:
        return {name.removeprefix(prefix): value for name, value in tensors.items() if name.startswith(prefix)}

    try:
        earlier = _EARLIER_SETTINGS | facts["run"]
        if changed := [f"{name} was {earlier[name]}" for name in run if earlier[name] != run[name]]:
            raise WeightsError(f"{path}: made with other settings ({'; '.join(changed)}); repeat them, or delete it")
        network.network.load_state_dict(group("network/"))
        mrf = followed_mrf(facts, network.network.architecture, run["bits"])
        network.mrf = MRF(mrf).requires_grad_(False) if mrf else None
        optimiser.load_state(group("optimiser/"))
        records = [Record(**record) for record in facts["records"]]
        position = facts.get("position") or facts["records"][-1]
        return Progress(facts["mrf_psnr"], records, group("best/"), *(position[name] for name in _POSITION))
    except WeightsError:
        raise
    except _MALFORMED as error:
        raise _incomplete(path, error) from error


def _incomplete(path: Path, error: Exception) -> WeightsError:
    return WeightsError(f"{path}: the checkpoint is incomplete ({describe(error)}); delete it")
