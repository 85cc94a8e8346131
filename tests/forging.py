"""Making streams whose checksums are right and whose contents are not."""

import binascii
import struct
import zlib


def assemble(parts):
    """A stream of these records, with right checksums. None is an end record."""
    data = b"\x89MSH\x01"
    crc = zlib.crc32(data)
    for part in parts:
        length = struct.pack("<I", 0xFFFFFFFF if part is None else len(part))
        record = length + struct.pack("<H", binascii.crc_hqx(length, 0xFFFF)) + (part or b"")
        crc = zlib.crc32(record, crc)
        data += record + struct.pack("<I", crc)
    return data


def mutate(rng, part):
    part, at = bytearray(part), rng.randrange(len(part) + 1)
    match rng.randrange(6):
        case 0 | 1 if at < len(part):
            part[at] ^= 1 << rng.randrange(8)
        case 2:
            del part[at:]
        case 3:
            part[at:at] = rng.randbytes(rng.randrange(1, 9))
        case 4:
            part[at:] = rng.choice([b"\0", b"\xff"]) * rng.randrange(2 * len(part) + 2)
        case _:
            part[at:] = rng.randbytes(len(part) - at)
    return bytes(part)
