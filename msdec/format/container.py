"""The `.msh` container: a header, then one segment for each subimage, in one chain of checksums.

Every record is a length, a check of that length, the content, and a CRC-32 that continues from the record before.
"""

import binascii
import re
import struct
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

from isal.isal_zlib import crc32

from msdec.errors import DamagedError, LimitError, MsdecError, NewerVersionError, NotAStreamError, TruncatedError
from msdec.format.header import MAGIC, MAX_BODY, VERSION, Header, pack_body, payload_limits, unpack_body
from msdec.format.limits import MAX_METADATA, check_size
from msdec.format.tables import check_known

_SIGNATURE = MAGIC + bytes([VERSION])
_LENGTH = struct.Struct("<IH")
_POSSIBLE_LENGTH = re.compile(rb"(?=(?!\0\0\0)(..[\0-\x0f]\0))", re.DOTALL)
_CRC = struct.Struct("<I")
_END = 0xFFFFFFFF  # in place of a length: the sender stopped here on purpose


@lru_cache(maxsize=1 << 14)
def _length_check(length: int) -> int:
    return binascii.crc_hqx(length.to_bytes(4, "little"), 0xFFFF)


def _length_field(length: int) -> bytes:
    return _LENGTH.pack(length, _length_check(length))


def holds_record(data: bytes) -> bool:
    """Say whether a whole segment lies somewhere in `data`. Other bytes pass for one about once in 2⁴⁸ / len(data)."""
    for match in _POSSIBLE_LENGTH.finditer(data):
        place, length = match.start(), int.from_bytes(match[1], "little")
        if place + _LENGTH.size + length <= len(data) and data.startswith(_length_field(length), place):
            return True
    return False


def _record(length: int, content: bytes, crc: int) -> bytes:
    """The checksum leaves out the one before it: a CRC run over its own result forgets all that came earlier."""
    checked = _length_field(length) + content
    return checked + _CRC.pack(crc32(checked, crc))


def _last_crc(record: bytes) -> int:
    return _CRC.unpack(record[-_CRC.size :])[0]


def end_record(previous: bytes) -> bytes:
    """What to append to bytes that end with a segment, to say that no more will follow."""
    return _record(_END, b"", _last_crc(previous))


def stop_after(data: bytes | bytearray, parser: "Parser", count: int) -> bytes:
    """A valid stream of the first `count` subimages of `data`, which `parser` has verified."""
    kept = bytes(data[: parser.ends[count]])
    return kept if count == parser.summary().block ** 2 else kept + end_record(kept)


def write_stream(header: Header, payloads: Sequence[bytes]) -> bytes:
    """A valid stream of the first subimages, or all of them."""
    frame_tag = 0  # makes the chain this frame's own from its start, so that even a foreign first segment is caught
    for payload in payloads:
        frame_tag = crc32(payload, frame_tag)
    body = pack_body(header, frame_tag)
    records = [_SIGNATURE + _record(len(body), body, crc32(_SIGNATURE))]
    for payload in payloads:
        if len(payload) >= _END:
            raise LimitError("a subimage's code is over the format's limit of 4 GiB")
        records.append(_record(len(payload), payload, _last_crc(records[-1])))
    if len(payloads) < header.block**2:
        records.append(end_record(records[-1]))
    return b"".join(records)


def _sound_records(data: memoryview, place: int, limits: Sequence[int], crc: int) -> tuple[list[bytes], list[int], int]:
    """Return the contents and the ends of the records from `place` on, and the last one's checksum.

    It takes one for each limit on a length, and stops before any that is cut, damaged or too long.
    """
    contents, ends, size = [], [], len(data)
    for limit in limits:
        start = place + _LENGTH.size
        if start > size:
            break
        length, check = _LENGTH.unpack_from(data, place)
        end = start + length
        if end + _CRC.size > size or length > limit or check != _length_check(length):
            break
        expected = crc32(data[place:end], crc)
        if (expected,) != _CRC.unpack_from(data, end):
            break
        crc, place = expected, end + _CRC.size
        contents.append(data[start:end].tobytes())
        ends.append(place)
    return contents, ends, crc


class Parser:
    """Verifies a stream as its bytes arrive, in any chunking. It never holds more than one unfinished record.

    Attributes:
        header: None until it has been verified. Its `subimages` and `stopped` stay at their defaults; see `summary`.
        payloads: Those of the verified segments.
        ends: Where the header and each verified record end, in bytes from the start of the stream.
        wanted: The least number of further bytes that gets the parser any further; at the end, 1, to notice surplus.
        damage: What is wrong with the bytes after those, if anything. Once it is set, further bytes are ignored.
    """

    def __init__(self, max_pixels: int | None = None) -> None:
        self.header: Header | None = None
        self.payloads: list[bytes] = []
        self.ends: list[int] = []
        self.stopped = False
        self.wanted = len(_SIGNATURE) + _LENGTH.size
        self.damage: MsdecError | None = None
        self._max_pixels = max_pixels
        self._pending = bytearray()
        self._length: int | None = None  # of the pending record, once that has passed its checks
        self._crc = crc32(_SIGNATURE)

    @property
    def finished(self) -> bool:
        """Whether a whole valid stream has been read, complete or stopped."""
        return self.stopped or (self.header is not None and len(self.payloads) == self.header.block**2)

    def feed(self, chunk: bytes | bytearray | memoryview) -> None:
        rest = memoryview(chunk).cast("B")
        try:
            while rest and not self.damage:
                if not self._pending:
                    rest = self._take_whole_records(rest)
                    if not rest:
                        break
                taken, rest = rest[: self.wanted], rest[self.wanted :]
                self._pending += taken
                self.wanted -= len(taken)
                self._advance()
        except MsdecError as error:
            self.damage = error.detached()

    def read(self, read_bytes: Callable[[int], bytes], *, header_only: bool = False) -> None:
        """Feed from a file's `read`, taking no more of it than is needed."""
        while (
            not self.damage and not (header_only and self.header) and (chunk := read_bytes(min(self.wanted, 1 << 24)))
        ):
            self.feed(chunk)

    def summary(self) -> Header:
        """The header, with how much has been verified. Raises if not even the header has."""
        if self.header is None:
            cut = TruncatedError("cut inside the header" if self._pending else "the stream is empty")
            raise (self.damage or cut).detached()
        return replace(self.header, subimages=len(self.payloads), stopped=self.stopped)

    def problem(self) -> MsdecError | None:
        """Why the bytes so far, if they are all there is, are not a valid stream."""
        if self.header and (self.damage or self.finished):
            return self.damage
        header = self.summary()
        return TruncatedError(
            f"cut after subimage {header.subimages} of {header.block**2}"
            if header.subimages
            else "cut inside the first subimage"
        )

    def _take_whole_records(self, rest: memoryview) -> memoryview:
        """A fast path for complete, intact records. Anything else is left to `_advance`."""
        if self.header is None:
            is_signed = rest[: len(_SIGNATURE)] == _SIGNATURE
            bodies, ends, crc = _sound_records(rest, len(_SIGNATURE), [MAX_BODY] if is_signed else [], self._crc)
            if not bodies:
                return rest
            self._accept_header(bodies[0])
            self.ends, self._crc, rest = ends, crc, rest[ends[0] :]
        assert self.header is not None
        limits = [] if self.stopped else payload_limits(self.header)[len(self.payloads) :]
        payloads, ends, self._crc = _sound_records(rest, 0, limits, self._crc)
        self.payloads += payloads
        self.ends += [self.ends[-1] + end for end in ends]
        self.wanted = 1 if self.finished else _LENGTH.size
        return rest[ends[-1] :] if ends else rest

    def _advance(self) -> None:
        start = 0 if self.header else self._check_signature()
        if self.wanted:
            return
        if self._length is not None:
            self._end_record(start, self._length)
        elif self.finished:
            raise DamagedError("there are surplus bytes after the end of the stream")
        else:
            self._begin_record(start)

    def _begin_record(self, start: int) -> None:
        length = _LENGTH.unpack_from(self._pending, start)[0]
        if self._pending[start:] != _length_field(length):
            raise self._damaged("its length fails its check")
        self._check_length(length)
        self._length = length
        self.wanted = (0 if length == _END else length) + _CRC.size

    def _end_record(self, start: int, length: int) -> None:
        record, self._pending = memoryview(self._pending), bytearray()
        crc = crc32(record[start : -_CRC.size], self._crc)
        if crc != _CRC.unpack(record[-_CRC.size :])[0]:
            raise self._damaged("its checksum is wrong")
        self._accept(length, bytes(record[start + _LENGTH.size : -_CRC.size]))
        self._crc = crc
        self._length = None
        self.wanted = 1 if self.finished else _LENGTH.size
        self.ends.append(len(record) + (self.ends[-1] if self.ends else 0))

    def _check_signature(self) -> int:
        start = bytes(self._pending[: len(_SIGNATURE)])
        if _SIGNATURE.startswith(start):
            return len(_SIGNATURE)
        if start.startswith(MAGIC) and start[-1] > VERSION:
            raise NewerVersionError(f"format version {start[-1]} is newer than this msdec reads; upgrade msdec")
        raise NotAStreamError("not a .msh stream; `msdec encode` makes one from an image")

    def _check_length(self, length: int) -> None:
        if self.header is None:
            if length > MAX_BODY:
                raise LimitError(f"the header's metadata is over the limit of {MAX_METADATA:,} bytes")
        elif length == _END:
            if not self.payloads:
                raise DamagedError("the stream ends before its first subimage")
        elif length > payload_limits(self.header)[len(self.payloads)]:
            raise self._damaged("it is longer than the picture allows")

    def _accept(self, length: int, content: bytes) -> None:
        if self.header is None:
            self._accept_header(content)
        elif length == _END:
            self.stopped = True
        else:
            self.payloads.append(content)

    def _accept_header(self, body: bytes) -> None:
        header = unpack_body(body)
        check_size(header.width, header.height, self._max_pixels)
        check_known(header.coder, header.table)
        self.header = header

    def _damaged(self, reason: str) -> DamagedError:
        part = f"subimage {len(self.payloads) + 1} of {self.header.block**2}" if self.header else "the header"
        return DamagedError(f"{part} is damaged: {reason}")
