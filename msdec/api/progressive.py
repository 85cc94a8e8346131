"""`msdec.ProgressiveDecoder`."""

from typing import Any

import torch
from torch import Tensor

from msdec.api.decode import Decoder
from msdec.entropy.frame import Levels
from msdec.format.container import Parser
from msdec.format.header import Header
from msdec.threads import thread_count


class ProgressiveDecoder:
    """Decodes one stream as it arrives. Takes the arguments of `Decoder`."""

    def __init__(self, method: str = "mrf", device: str | torch.device | None = None, **options: Any) -> None:
        self._decoder = Decoder(method, device, **options)
        self._parser = Parser(self._decoder._max_pixels)
        self._levels = Levels(self._parser)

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
        return self._decoder._reconstruct([self._levels.frame()], thread_count(self._decoder._threads))[0]
