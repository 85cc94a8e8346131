"""What a caller asks of the engine, as plain data. Never imports torch."""

import hashlib
import operator
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeAlias, TypedDict

from msdec.engine.methods import Method
from msdec.errors import SettingsError, WeightsError, describe
from msdec.format.limits import pixel_limit
from msdec.format.rectangle import Rectangle
from msdec.format.settings import Mode, choose, whole_number
from msdec.reconstruct.mrf.params import MrfParams, load_params

if TYPE_CHECKING:
    from msdec.engine.module import Snapshot

Region: TypeAlias = Sequence[int]  # top, left, height and width, as a user gives them
WeightsPaths: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


class DecoderOptions(TypedDict, total=False):
    """The keyword-only arguments of `Decoder`, for the functions and classes that pass them on."""

    weights: WeightsPaths | None
    params: MrfParams | str | os.PathLike[str] | None
    demosaic: bool
    mode: str | None
    max_pixels: int | None
    threads: int | None
    memory: int | None


@dataclass(frozen=True)
class WeightsFile:
    """A user's weights, as they were when they were named. Another process reads the file for itself."""

    path: Path
    digest: bytes
    data: bytes | None = None

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        try:
            data = Path(path).read_bytes()
        except OSError as error:
            raise WeightsError(describe(error)) from error
        return cls(Path(path), hashlib.sha256(data).digest(), data)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, WeightsFile) and (self.path, self.digest) == (other.path, other.digest)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"WeightsFile({self.path})"

    def __reduce__(self) -> tuple[Any, ...]:
        return WeightsFile, (self.path, self.digest)


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `msdec.decode`, checked.

    Attributes:
        module: In place of the method and its constants.
        weights: In place of the shipped ones. Each stream takes the last that fits it.
        params: One set of constants for every M, or pairs of an M and its set.
        region: The part of the picture that is wanted, if not all is.
        sequence_weights: For a sequence, in place of the shipped joiner.
        with_intervals: Put the lows and the highs after the picture, as further channels. A sequence needs them.
        kernels: The code that `MSDEC_KERNELS` names, in place of the fastest.
    """

    method: Method = Method.MRF
    module: "Snapshot | None" = None
    weights: tuple[WeightsFile, ...] = ()
    params: MrfParams | tuple[tuple[int, MrfParams], ...] | None = None
    demosaic: bool = False
    mode: Mode = Mode.UNCHANGED
    subimages: int | None = None
    allow_partial: bool = False
    region: Rectangle | None = None
    max_pixels: int | None = None
    memory: int | None = None
    sequence_weights: WeightsFile | None = None
    with_intervals: bool = False
    kernels: str | None = None

    @classmethod
    def checked(
        cls,
        method: str = "mrf",
        *,
        weights: WeightsPaths | None = None,
        params: MrfParams | str | os.PathLike[str] | None = None,
        demosaic: bool = False,
        mode: str | None = None,
        subimages: int | None = None,
        allow_partial: bool = False,
        region: Region | None = None,
        max_pixels: int | None = None,
        memory: int | None = None,
        sequence_weights: str | os.PathLike[str] | None = None,
    ) -> Self:
        """Build from a user's arguments, reading any files that they name."""
        chosen = choose(Method, method, "method")
        if weights is not None and chosen.takes != "weights":
            raise SettingsError(f"weights (--weights) are for the neural method, not for {chosen}")
        if params is not None and chosen.takes != "params":
            raise SettingsError(f"params (--params) are for the mrf method, not for {chosen}")
        if not isinstance(params, MrfParams | str | os.PathLike | None):
            raise SettingsError(f"params must be an MrfParams or the path of a file, not {type(params).__name__}")
        return cls(
            method=chosen,
            weights=() if weights is None else _read_weights(weights),
            params=tuple(load_params(params).items()) if isinstance(params, str | os.PathLike) else params,
            demosaic=bool(demosaic),
            mode=Mode.of(mode),
            subimages=subimages,
            allow_partial=allow_partial,
            region=checked_region(region),
            max_pixels=pixel_limit(max_pixels),
            memory=None if memory is None else whole_number(memory, range(1, 1 << 63), "memory"),
            sequence_weights=None if sequence_weights is None else WeightsFile.read(sequence_weights),
            kernels=os.environ.get("MSDEC_KERNELS") or None,
        )

    def params_for(self, bits: int) -> MrfParams:
        if not isinstance(self.params, tuple):
            return self.params or MrfParams.default(bits)
        by_bits = dict(self.params)
        if bits not in by_bits:
            raise SettingsError(f"the params file has no constants for M = {bits}; run `msdec train mrf --bits {bits}`")
        return by_bits[bits]


def _read_weights(paths: WeightsPaths) -> tuple[WeightsFile, ...]:
    listed: Sequence[Any] = paths if isinstance(paths, list | tuple) else [paths]
    if not listed or not all(isinstance(it, str | os.PathLike) for it in listed):
        raise SettingsError(f"weights must be the path of a file, or a list of such, not {repr(paths)[:80]}")
    return tuple(map(WeightsFile.read, listed))


def checked_region(region: Region | None) -> Rectangle | None:
    if region is None:
        return None
    try:
        top, left, height, width = map(operator.index, region)
    except (TypeError, ValueError):
        raise SettingsError(f"a region is four whole numbers: top, left, height and width; not {region!r}") from None
    if min(top, left) < 0 or min(height, width) < 1:
        raise SettingsError(f"the region {top, left, height, width} starts outside the picture, or has no pixels")
    return Rectangle(top, top + height, left, left + width)


def requests_by_method(
    methods: list[Method],
    weights: WeightsPaths | None,
    params: Path | None,
    *,
    max_pixels: int | None,
    sequence_weights: Path | None,
    memory: int | None = None,
) -> dict[Method, Request]:
    """Make a request for each of several methods. The weights go to the best of them that takes any."""
    takes_weights = next((it for it in reversed(Method) if it in methods and it.takes == "weights"), None)
    return {
        method: Request.checked(
            method,
            weights=weights if method is takes_weights else None,
            params=params if method.takes == "params" else None,
            max_pixels=max_pixels,
            memory=memory,
            sequence_weights=sequence_weights,
        )
        for method in methods
    }
