"""The text files that the published core's testbench writes, however an editor or a shell has saved them."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from msdec.chip.wire import QUANTISER, BitString
from msdec.errors import DamagedError, MsdecError, NotAStreamError, TruncatedError

_WORD_LOG = ("fp_bitstream.dat", "fp_bitstream_length.dat", "fp_bitstream_index.dat")
_TABLE_LENGTH, _LONGEST_WORD = 625, 9
_NUMBER = re.compile(r"[-+]?[0-9]{1,9}")

Field = tuple[int, str]  # a line number, and the text there


def _text(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:  # UTF-16 without a mark; these files are otherwise ASCII
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    else:
        encoding = "utf-8"
    return data.decode(encoding, errors="replace").replace("\ufeff", "").rstrip("\x1a")


def _fields(path: Path) -> list[Field]:
    return [
        (number, word) for number, line in enumerate(_text(path.read_bytes()).splitlines(), 1) for word in line.split()
    ]


def _number(path: Path, field: Field, allowed: range) -> int:
    line, word = field
    if _NUMBER.fullmatch(word) and int(word) in allowed:
        return int(word)
    if re.fullmatch(r"[0-9]*[xXzZ][0-9xXzZ]*", word):
        cause = "an unknown value from the simulator; check that the core was reset and all its inputs were driven"
    else:
        cause = f"not a whole number from {allowed[0]} to {allowed[-1]}; check that this is the right file"
    raise DamagedError(f"{path}: line {line}: {word[:20]!r} is {cause}")


def read_predictor(path: Path) -> list[int]:
    entries = [_number(path, field, range(-4, 4)) for field in _fields(path)]
    if len(entries) != _TABLE_LENGTH:
        raise DamagedError(
            f"{path}: has {len(entries)} entries, not {_TABLE_LENGTH}; pass the core's whole predictor ROM"
        )
    return entries


def read_strings(folder: Path, width: int, height: int) -> list[BitString]:
    """The nine subimages' bits. A fault that spares earlier subimages is left in the string that it spoils."""
    names = {path.name.lower(): path for path in folder.iterdir()}
    if all(name in names for name in _WORD_LOG):
        return _from_word_log([names[name] for name in _WORD_LOG], width, height)
    if "subimage1.dat" in names:
        return [_from_bit_file(names.get(name := f"subimage{k}.dat", folder / name)) for k in range(1, 10)]
    lacking = ", ".join(name for name in _WORD_LOG if name not in names)
    raise NotAStreamError(f"{folder}: not a frame of the published core: it has no {lacking}, and no subimage1.dat")


def _from_bit_file(path: Path) -> BitString:
    try:
        return BitString("".join(f"{_bits(path, field):b}" for field in _fields(path)), str(path))
    except FileNotFoundError:
        return BitString("", str(path), TruncatedError(f"{path}: the file is missing"))
    except MsdecError as error:
        return BitString("", str(path), error)


def _bits(path: Path, field: Field) -> int:
    """The authors' reader spells any number in binary, so some files hold whole words."""
    return _number(path, field, range(1 << _LONGEST_WORD))


def _from_word_log(paths: list[Path], width: int, height: int) -> list[BitString]:
    values, lengths, indices = columns = [_fields(path) for path in paths]
    _check_size(paths[2], indices, width, height)
    shortest, count = min(zip(paths, map(len, columns), strict=True), key=lambda it: it[1])
    for path, column in zip(paths, columns, strict=True):
        if len(column) > width * height:
            raise DamagedError(
                f"{path}: has {len(column)} numbers, more than the {width * height} pixels; check --size"
            )
    words: list[list[str]] = [[] for _ in range(9)]
    faults: dict[int, MsdecError] = {}
    for pixel, subimage in enumerate(_raster(width, height)):
        try:
            if pixel >= count:
                raise TruncatedError(
                    f"{shortest}: has {count} numbers, but {width}x{height} is {width * height} pixels; "
                    "the simulation ended early, or --size is wrong"
                )
            _number(paths[2], indices[pixel], range(subimage + 1, subimage + 2))
            length = _number(paths[1], lengths[pixel], range(1, _LONGEST_WORD + 1))
            words[subimage].append(f"{_number(paths[0], values[pixel], range(1 << length)):0{length}b}")
        except MsdecError as error:
            faults.setdefault(subimage, error)
            if 0 in faults:  # nothing can be saved
                break
    return [BitString("".join(bits), str(paths[0]), faults.get(subimage)) for subimage, bits in enumerate(words)]


def _raster(width: int, height: int) -> Iterator[int]:
    return (QUANTISER.subimage_at(y, x) for y in range(height) for x in range(width))


def _check_size(path: Path, indices: list[Field], width: int, height: int) -> None:
    """The first line of the frame ends where a subimage of the second row first appears."""
    actual = next((pixel for pixel, (_, word) in enumerate(indices) if word == "6"), None)
    if actual and indices[actual - 1][1] in ("1", "2", "3") and (actual != width or len(indices) > width * height):
        raise DamagedError(
            f"{path}: the frame looks {actual}x{len(indices) // actual}, not {width}x{height}; "
            "check --size (width by height)"
        )
