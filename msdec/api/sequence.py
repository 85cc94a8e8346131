"""`msdec.SequenceDecoder`."""

import os
import warnings
from dataclasses import replace
from typing import Unpack, overload

import torch
from torch import Tensor, nn

from msdec.api.decode import Decoder, Sources, pictures_of, untraced
from msdec.engine.request import DecoderOptions, WeightsFile
from msdec.engine.sequence import NO_PAST
from msdec.errors import MsdecWarning
from msdec.format.source import Source


class SequenceDecoder:
    """Decodes one camera's successive frames, and improves each with what it remembers of those before.

    It gains most if the camera stands still and moves its shift pattern, as `encode(image, frame=n)` does. Frames may
    be missing. A change of size or settings starts a new sequence. Use one for each camera, from one thread at a time.

    Args:
        method: As for `Decoder`; likewise `device`.
        sequence_weights: A file from `msdec train sequence`. The shipped ones cover N = 3 and M = 2 to 4.
        **options: Any keyword-only argument of `Decoder`.
    """

    def __init__(
        self,
        method: str | nn.Module = "mrf",
        device: str | torch.device | None = None,
        *,
        sequence_weights: str | os.PathLike[str] | None = None,
        **options: Unpack[DecoderOptions],
    ) -> None:
        self._decoder = decoder = Decoder(method, device, **options)
        if sequence_weights is not None:
            decoder._request = replace(decoder._request, sequence_weights=WeightsFile.read(sequence_weights))
            decoder._engine.catalogue.check(decoder._request)
        self._past = NO_PAST
        self._told: set[str] = set()

    @property
    def device(self) -> torch.device:
        """Where it decodes, and leaves the pictures."""
        return self._decoder.device

    @overload
    def decode(self, source: Source, subimages: int | None = None, allow_partial: bool = False) -> Tensor: ...
    @overload
    def decode(self, source: Sources, subimages: int | None = None, allow_partial: bool = False) -> list[Tensor]: ...
    def decode(
        self, source: Source | Sources, subimages: int | None = None, allow_partial: bool = False
    ) -> Tensor | list[Tensor]:
        """Decode the next frame, or a list of the next ones. If it raises, the memory is as it was before the call."""
        if torch.compiler.is_dynamo_compiling():
            return untraced(SequenceDecoder.decode)(self, source, subimages, allow_partial)
        jobs = self._decoder._prepared(source, subimages, allow_partial)
        past = self._decoder._engine.decode(jobs, self._decoder._threads, after=self._past)
        pictures = pictures_of(jobs, source)
        for job in jobs:
            if job.hint and job.hint not in self._told:
                self._told.add(job.hint)
                warnings.warn(job.hint, MsdecWarning, stacklevel=2)
        self._past = past
        return pictures

    __call__ = decode

    def reset(self) -> None:
        """Forget all earlier frames."""
        self._past = NO_PAST
