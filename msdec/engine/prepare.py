"""The host's half of decoding: from bytes to what an engine takes. Never imports torch."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from msdec.engine.request import Request
from msdec.format.settings import Coder, Overflow
from msdec.format.source import Payloads, Source, blaming, read_payloads

if TYPE_CHECKING:
    from msdec.entropy.frame import Frame


@dataclass(frozen=True)
class Prepared:
    """A verified stream, and what is to be done with it. It can be sent to another process.

    Attributes:
        content: Its levels; or its `ans` payloads, which a device may be able to decode.
    """

    request: Request
    content: "Frame | Payloads"

    def frame(self) -> "Frame":
        """The levels, decoded here and now if need be."""
        from msdec.entropy.frame import decode_frame  # Numba takes longer to import than a bad header takes to refuse

        if isinstance(self.content, Payloads):
            return decode_frame(self.content, self.request.allow_partial)
        return self.content


def prepare(source: Source, request: Request) -> Prepared:
    """Raises an `MsdecError` that names the file, if the stream is bad."""
    payloads = read_payloads(source, request.subimages, request.allow_partial, request.max_pixels)
    prepared = Prepared(request, payloads)
    if payloads.header.coder is Coder.ANS and payloads.header.overflow is not Overflow.WRAP:
        return prepared
    with blaming(source):
        return Prepared(request, prepared.frame())
