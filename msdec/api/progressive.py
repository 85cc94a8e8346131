"""`msdec.ProgressiveDecoder`."""

from typing import Unpack

import torch
from torch import Tensor, nn

from msdec.api.decode import Decoder, untraced
from msdec.engine.job import Job
from msdec.engine.request import DecoderOptions
from msdec.entropy.frame import Levels
from msdec.format.container import Parser
from msdec.format.header import Header
from msdec.format.settings import BLOCKS, whole_number


class ProgressiveDecoder:
    """Decodes one stream as it arrives.

    Args:
        method: As for `Decoder`; likewise `device`.
        subimages: Use only this many subimages.
        allow_partial: Has no effect, since a progressive decode is always partial. `decode` takes it too.
        **options: Any keyword-only argument of `Decoder`.
    """

    def __init__(
        self,
        method: str | nn.Module = "mrf",
        device: str | torch.device | None = None,
        *,
        subimages: int | None = None,
        allow_partial: bool = True,
        **options: Unpack[DecoderOptions],
    ) -> None:
        self._decoder = Decoder(method, device, **options)
        if subimages is not None:
            whole_number(subimages, range(1, BLOCKS[-1] ** 2 + 1), "subimages")
        self._parser = Parser(self._decoder._request.max_pixels)
        self._levels = Levels(self._parser, subimages)

    @property
    def header(self) -> Header | None:
        """None until it has arrived. The stream is over once it is `complete` or `stopped`."""
        return self._parser.header and self._parser.summary()

    def feed(self, chunk: bytes | bytearray | memoryview) -> int:
        """Take the next bytes, cut anywhere, and return how many subimages are complete.

        Raises:
            MsdecError: The bytes are damaged. `image` still gives the picture from the subimages before the damage.
        """
        if torch.compiler.is_dynamo_compiling():
            return untraced(ProgressiveDecoder.feed)(self, chunk)
        self._parser.feed(chunk)
        self._levels.catch_up()
        if self._levels.damage:
            raise self._levels.damage.detached()
        return self._levels.count

    def image(self) -> Tensor:
        """Return the picture so far, as `decode` would. Raises `TruncatedError` before the first subimage."""
        if torch.compiler.is_dynamo_compiling():
            return untraced(ProgressiveDecoder.image)(self)
        job = Job(self._levels.frame(), self._decoder._present_request())
        self._decoder._engine.decode([job], self._decoder._threads)
        return job.picture()
