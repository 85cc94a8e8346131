"""The host's half of decoding: from bytes to what an engine takes. Never imports torch."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from msdec.engine.request import Request
from msdec.format.header import Header
from msdec.format.settings import Coder, Overflow
from msdec.format.source import Payloads, Source, read_payloads

if TYPE_CHECKING:
    from msdec.entropy.frame import Frame

DEVICE_MEMORY = 2 << 30  # a GPU's working memory, by default

# A GPU gives each `ans` stripe a warp or four, which run over two million instructions in series for 512×512 samples.
# A core of the host needs about eight million cycles for those, and a warp that waits for each result cannot be much
# quicker. So a GPU gains only by numbers. With fewer stripes than this, its 65 launches or more are not worth it.
FEWEST_STRIPES = 16
FULL_STRIPES = 256  # about two for each multiprocessor of a large GPU


@dataclass(frozen=True)
class Prepared:
    """A verified stream, and what is to be done with it. It can be sent to another process.

    Attributes:
        content: Its payloads, or its levels once the host has decoded them.
    """

    request: Request
    content: "Frame | Payloads"

    def frame(self) -> "Frame":
        """The levels. This is where the host's entropy decoding starts."""
        from msdec.entropy.frame import decode_frame  # Numba takes longer to import than a bad header takes to refuse

        if isinstance(self.content, Payloads):
            return decode_frame(self.content, self.request.allow_partial)
        return self.content


def prepare(source: Source, request: Request) -> Prepared:
    """Raises an `MsdecError` that names the file, if the stream is bad."""
    return Prepared(request, read_payloads(source, request.subimages, request.allow_partial, request.max_pixels))


def suits_device(header: Header) -> bool:
    """Whether a GPU can decode its payloads. Under `wrap` the host needs the levels, to unwrap them."""
    return header.coder is Coder.ANS and header.overflow is not Overflow.WRAP
