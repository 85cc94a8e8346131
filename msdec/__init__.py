"""msdec: the receiver for the Microshift image codec.

The names in `__all__` are the public interface; every submodule but `nn` is private. They are imported on first use,
so that a program that only encodes never loads torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from msdec.errors import (
    ArchiveError,
    DamagedError,
    ImageError,
    LimitError,
    MsdecError,
    MsdecWarning,
    NewerVersionError,
    NotAStreamError,
    SettingsError,
    TruncatedError,
    WeightsError,
)

if TYPE_CHECKING:
    from msdec import nn
    from msdec.api.archives import decode_archive
    from msdec.api.dataset import ArchiveDataset, WebDatasetDecoder
    from msdec.api.decode import Decoder, decode, observe
    from msdec.api.pillow_plugin import register_pillow
    from msdec.api.progressive import ProgressiveDecoder
    from msdec.api.regions import RandomRegion
    from msdec.api.sequence import SequenceDecoder
    from msdec.chip import import_chip
    from msdec.encoder.encode import encode
    from msdec.encoder.payloads import wrap_payloads
    from msdec.encoder.repack import repack
    from msdec.format.header import Header
    from msdec.format.source import info
    from msdec.reconstruct.mrf.energy import mrf_energy
    from msdec.reconstruct.mrf.params import MrfParams
    from msdec.reconstruct.observation import Observation

__version__ = "0.4.0"

__all__ = [
    "ArchiveDataset",
    "ArchiveError",
    "DamagedError",
    "Decoder",
    "Header",
    "ImageError",
    "LimitError",
    "MrfParams",
    "MsdecError",
    "MsdecWarning",
    "NewerVersionError",
    "NotAStreamError",
    "Observation",
    "ProgressiveDecoder",
    "RandomRegion",
    "SequenceDecoder",
    "SettingsError",
    "TruncatedError",
    "WebDatasetDecoder",
    "WeightsError",
    "decode",
    "decode_archive",
    "encode",
    "import_chip",
    "info",
    "mrf_energy",
    "nn",
    "observe",
    "register_pillow",
    "repack",
    "wrap_payloads",
]

_HOMES = {
    "ArchiveDataset": "msdec.api.dataset",
    "WebDatasetDecoder": "msdec.api.dataset",
    "repack": "msdec.encoder.repack",
    "decode_archive": "msdec.api.archives",
    "import_chip": "msdec.chip",
    "Decoder": "msdec.api.decode",
    "decode": "msdec.api.decode",
    "observe": "msdec.api.decode",
    "mrf_energy": "msdec.reconstruct.mrf.energy",
    "MrfParams": "msdec.reconstruct.mrf.params",
    "Observation": "msdec.reconstruct.observation",
    "ProgressiveDecoder": "msdec.api.progressive",
    "RandomRegion": "msdec.api.regions",
    "SequenceDecoder": "msdec.api.sequence",
    "encode": "msdec.encoder.encode",
    "wrap_payloads": "msdec.encoder.payloads",
    "Header": "msdec.format.header",
    "info": "msdec.format.source",
    "register_pillow": "msdec.api.pillow_plugin",
}

if not TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> object:
        if name == "nn":
            return import_module("msdec.nn")
        if name not in _HOMES:
            raise AttributeError(f"module 'msdec' has no attribute {name!r}")
        globals()[name] = value = getattr(import_module(_HOMES[name]), name)
        return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
