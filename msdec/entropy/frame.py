"""A stream's levels, entropy-decoded one segment at a time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from msdec.entropy.coders import Reader, reader_for
from msdec.entropy.unwrap import unwrap
from msdec.errors import DamagedError, MsdecError, TruncatedError
from msdec.format.container import Parser
from msdec.format.header import Header, planes_of, quantiser_of
from msdec.format.margin import plane_margins
from msdec.format.settings import Overflow
from msdec.format.source import Frame, Source, blaming, read_payloads, with_remedy


def read_frame(
    source: Source, subimages: int | None = None, allow_partial: bool = False, max_pixels: int | None = None
) -> Frame:
    """Verify and entropy-decode a stream. Under `wrap` the levels are unwrapped."""
    payloads = read_payloads(source, subimages, allow_partial, max_pixels)
    with blaming(source):
        return decode_frame(payloads, allow_partial)


def decode_frame(frame: Frame, allow_partial: bool) -> Frame:
    """Give the frame its levels as the methods take them, unless it has them."""
    return _for_methods(coded_levels(frame, allow_partial)) if frame.segments else frame


def coded_levels(frame: Frame, allow_partial: bool = False) -> Frame:
    """Give the frame its levels as the sensor had them, wrapped or not."""
    header, problem = frame.header, frame.problem
    reader = reader_for(header, frame.wanted)
    count = reader.decode(0, frame.segments)
    if count < header.subimages:
        header, problem = replace(header, subimages=count), _invalid(header, count)
        if not (allow_partial and count):
            raise with_remedy(problem, count)
    return Frame(header, problem, levels=reader.levels(count))


def _invalid(header: Header, subimage: int) -> DamagedError:
    return DamagedError(f"subimage {subimage + 1} has a correct checksum but is not valid {header.coder} code")


def _for_methods(frame: Frame) -> Frame:
    header = frame.header
    if header.margin:
        for plane, (top, left) in zip(
            planes_of(frame.levels, header), plane_margins(header.margin, header.layout), strict=True
        ):
            _cover_margin(plane, top, header.block)
            _cover_margin(plane.T, left, header.block)
    if header.overflow is Overflow.WRAP:
        for plane in planes_of(frame.levels, header):
            unwrap(plane, quantiser_of(header), header.subimages)
    return frame


def _cover_margin(plane: np.ndarray, lines: int, block: int) -> None:
    """Put the picture's nearest samples of the same subimages in place of the filler, so that it cannot bleed in."""
    for line in reversed(range(min(lines, len(plane) - block))):
        plane[line] = plane[line + block]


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
        """Return a snapshot of the decoded subimages, as `read_frame` would give it."""
        header, problem = self._parser.summary(), self._invalid or self._parser.problem()
        if self._reader is None or self.count == 0:
            raise (problem or TruncatedError("no subimage has been decoded")).detached()
        return _for_methods(
            Frame(replace(header, subimages=self.count), problem, levels=self._reader.levels(self.count))
        )
