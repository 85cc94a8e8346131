"""`msdec.ProgressiveDecoder`."""

from typing import Any

import torch
from torch import Tensor

from msdec.api.setup import Setup
from msdec.engine.prepare import Prepared
from msdec.entropy.frame import Levels
from msdec.format.container import Parser
from msdec.format.header import Header
from msdec.format.settings import BLOCKS, whole_number


class ProgressiveDecoder:
    """Decodes one stream as it arrives. Takes the arguments of `Decoder`, and the `subimages` of `decode`."""

    def __init__(self, method: str = "mrf", device: str | torch.device | None = None, **options: Any) -> None:
        self._setup = Setup(method, device, **options)
        if self._setup.request.subimages is not None:
            whole_number(self._setup.request.subimages, range(1, BLOCKS[-1] ** 2 + 1), "subimages")
        self._parser = Parser(self._setup.request.max_pixels)
        self._levels = Levels(self._parser, self._setup.request.subimages)

    @property
    def header(self) -> Header | None:
        """None until it has arrived. The stream is over once it is `complete` or `stopped`."""
        return self._parser.header and self._parser.summary()

    def feed(self, chunk: bytes | bytearray | memoryview) -> int:
        """Take the next bytes, cut anywhere, and return how many subimages are complete.

        Raises:
            MsdecError: The bytes are damaged. `image` still gives the picture from the subimages before the damage.
        """
        self._parser.feed(chunk)
        self._levels.catch_up()
        if self._levels.damage:
            raise self._levels.damage.with_traceback(None)
        return self._levels.count

    def image(self) -> Tensor:
        """The picture so far, as `decode` would give it. Raises `TruncatedError` before the first subimage."""
        return self._setup.picture(Prepared(self._setup.request, self._levels.frame()))
