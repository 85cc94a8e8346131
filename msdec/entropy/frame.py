"""A stream's levels, entropy-decoded one segment at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from msdec.entropy.coders import Reader, reader_for
from msdec.entropy.unwrap import unwrap
from msdec.errors import DamagedError, MsdecError, TruncatedError
from msdec.format.container import Parser
from msdec.format.header import Header, planes_of, quantiser_of
from msdec.format.settings import Overflow
from msdec.format.source import Payloads, Source, blaming, read_payloads, with_remedy


@dataclass(frozen=True)
class Frame:
    """All that reconstruction needs of a stream.

    Attributes:
        header: Its `subimages` says how many are in `levels`.
        levels: uint8 of shape (C, H, W). For 4:2:0 they are those of the canvas.
        problem: Why the stream gave no more subimages, if it is cut or damaged.
    """

    header: Header
    levels: np.ndarray
    problem: MsdecError | None = None


def read_frame(
    source: Source, subimages: int | None = None, allow_partial: bool = False, max_pixels: int | None = None
) -> Frame:
    """Verify and entropy-decode a stream. Under `wrap` the levels are unwrapped."""
    payloads = read_payloads(source, subimages, allow_partial, max_pixels)
    with blaming(source):
        return decode_frame(payloads, allow_partial)


def decode_frame(payloads: Payloads, allow_partial: bool) -> Frame:
    return _unwrapped(coded_levels(payloads, allow_partial))


def coded_levels(payloads: Payloads, allow_partial: bool = False) -> Frame:
    """The levels as the sensor had them, wrapped or not."""
    header, problem = payloads.header, payloads.problem
    reader = reader_for(header)
    count = reader.decode(0, payloads.segments)
    if count < header.subimages:
        header, problem = replace(header, subimages=count), _invalid(header, count)
        if not (allow_partial and count):
            raise with_remedy(problem, count)
    return Frame(header, reader.levels(count), problem)


def _invalid(header: Header, subimage: int) -> DamagedError:
    return DamagedError(f"subimage {subimage + 1} has a right checksum but is not valid {header.coder} code")


def _unwrapped(frame: Frame) -> Frame:
    header = frame.header
    if header.overflow is Overflow.WRAP:
        for plane in planes_of(frame.levels, header):
            unwrap(plane, quantiser_of(header), header.subimages)
    return frame


class Levels:
    """Follows a parser, and decodes each of its segments once, up to the `most` that are wanted."""

    def __init__(self, parser: Parser, most: int | None = None) -> None:
        self._most = most
        self._parser = parser
        self._reader: Reader | None = None
        self._invalid: MsdecError | None = None
        self.count = 0

    @property
    def damage(self) -> MsdecError | None:
        return self._invalid or self._parser.damage

    def catch_up(self) -> None:
        """Decode the segments that have arrived."""
        arrived: Sequence[bytes] = self._parser.payloads[self.count : self._most]
        if self._invalid or not arrived:
            return
        header = self._parser.summary()
        self._reader = self._reader or reader_for(header)
        valid = self._reader.decode(self.count, arrived)
        self.count += valid
        if valid < len(arrived):
            self._invalid = _invalid(header, self.count)

    def frame(self) -> Frame:
        """A snapshot of the decoded subimages, as `read_frame` would give it."""
        header, problem = self._parser.summary(), self._invalid or self._parser.problem()
        if self._reader is None or self.count == 0:
            raise problem or TruncatedError("no subimage has been decoded")
        return _unwrapped(Frame(replace(header, subimages=self.count), self._reader.levels(self.count), problem))
