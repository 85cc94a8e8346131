"""A stream's levels, entropy-decoded one segment at a time."""

from dataclasses import dataclass, replace

import numpy as np

from msdec.entropy.coders import decode_subimages
from msdec.entropy.subimages import Subimages
from msdec.entropy.unwrap import unwrap
from msdec.errors import DamagedError, MsdecError, TruncatedError
from msdec.format.container import Parser
from msdec.format.header import Header, quantiser_of
from msdec.format.settings import Overflow, whole_number
from msdec.format.source import Source, blaming, parse, with_remedy


@dataclass(frozen=True)
class Frame:
    """All that reconstruction needs of a stream.

    Attributes:
        header: Its `subimages` says how many are in `levels`.
        levels: uint8 of shape (C, H, W). Under `wrap` they have been unwrapped.
        problem: Why the stream gave no more subimages, if it is cut or damaged.
    """

    header: Header
    levels: np.ndarray
    problem: MsdecError | None = None


class Levels:
    """Follows a parser, and decodes each of its segments once."""

    def __init__(self, parser: Parser) -> None:
        self._parser = parser
        self._subimages: Subimages | None = None
        self._invalid: MsdecError | None = None
        self.count = 0

    @property
    def damage(self) -> MsdecError | None:
        return self._invalid or self._parser.damage

    def catch_up(self, most: int | None = None) -> None:
        """Decode the segments that have arrived, up to `most` in all."""
        if self._invalid or not (payloads := self._parser.payloads[self.count : most]):
            return
        self._subimages = self._subimages or Subimages(self._parser.summary())
        valid = decode_subimages(self._subimages, self.count, payloads)
        self.count += valid
        if valid < len(payloads):
            coder = self._subimages.header.coder
            self._invalid = DamagedError(
                f"subimage {self.count + 1} has a right checksum but is not valid {coder} code"
            )

    def frame(self, most: int | None = None) -> Frame:
        """A snapshot of the decoded subimages, or of the first `most`."""
        header, problem = self._parser.summary(), self._invalid or self._parser.problem()
        if most is not None:
            whole_number(most, range(1, header.block**2 + 1), "subimages")
        if self._subimages is None or self.count == 0:
            raise problem or TruncatedError("no subimage has been decoded")
        count = min(self.count, most or self.count)
        levels = self._subimages.interleaved(count)
        if header.overflow is Overflow.WRAP:
            for plane in header.layout.planes:
                unwrap(levels[plane], quantiser_of(header), count)
        return Frame(replace(header, subimages=count), levels, None if count == most else problem)


def read_frame(
    source: Source, subimages: int | None = None, allow_partial: bool = False, max_pixels: int | None = None
) -> Frame:
    """Entropy-decode a stream. A fault after the `subimages` that were asked for does not matter."""
    parser = parse(source, max_pixels)
    with blaming(source):
        problem = parser.problem()
        if subimages is not None:
            subimages = whole_number(subimages, range(1, parser.summary().block ** 2 + 1), "subimages")
        if problem and not allow_partial and (subimages is None or subimages > len(parser.payloads)):
            raise with_remedy(problem, len(parser.payloads))
        levels = Levels(parser)
        levels.catch_up(subimages)
        frame = levels.frame(subimages)
        if frame.problem and not allow_partial:
            raise with_remedy(frame.problem, levels.count)
        return frame
