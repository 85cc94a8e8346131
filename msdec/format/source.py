"""Opening a stream from bytes, a path or a file, and the rule for one that is not whole."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, Protocol, TypeAlias

import numpy as np

from msdec.errors import MsdecError, SettingsError
from msdec.format.container import Parser
from msdec.format.header import Header
from msdec.format.limits import pixel_limit
from msdec.format.rectangle import Rectangle
from msdec.format.settings import whole_number


class _ByteArray(Protocol):
    """A uint8 tensor or array with one axis."""

    def __dlpack__(self) -> Any: ...


_Plain: TypeAlias = str | os.PathLike[str] | bytes | bytearray | memoryview | IO[bytes]
Source: TypeAlias = _Plain | _ByteArray

_NOT_DECODED = np.empty((0, 0, 0), np.uint8)


class _UrlError(SettingsError, FileNotFoundError):
    """Is also a `FileNotFoundError`, which released programs may be catching."""


def is_url(location: str) -> bool:
    return re.match(r"[a-z][a-z0-9+.-]+://", location) is not None


def parse(source: Source, max_pixels: int | None = None) -> Parser:
    """Verify all of `source`. What is wrong with it is left in the parser."""
    parser, source = Parser(pixel_limit(max_pixels)), _checked(source)
    if isinstance(source, bytes | bytearray | memoryview):
        parser.feed(source)
    elif isinstance(source, str | os.PathLike):
        with Path(source).open("rb") as file:
            parser.read(file.read)
    else:
        parser.read(source.read)
    return parser


def read_bytes(source: Source) -> bytes:
    """Return all of `source`, unverified."""
    source = _checked(source)
    if isinstance(source, bytes | bytearray | memoryview):
        return bytes(source)
    if isinstance(source, str | os.PathLike):
        return Path(source).read_bytes()
    return source.read()


def _checked(source: Any) -> _Plain:
    if isinstance(source, bytes | bytearray | memoryview | os.PathLike):
        return source
    if isinstance(source, str):
        if is_url(source):
            raise _UrlError(
                "a URL is not accepted here; pass it `fsspec.open(url).open()`, or use `msdec.decode_archive(url)`"
            )
        return source
    if hasattr(source, "__dlpack__"):
        if source.ndim != 1 or not str(source.dtype).endswith("uint8"):
            raise SettingsError(f"a stream's bytes are uint8 on one axis, not {source.dtype} of {tuple(source.shape)}")
        return (source.cpu().numpy() if hasattr(source, "cpu") else source).tobytes()
    if not (hasattr(source, "read") and isinstance(source.read(0), bytes)):
        raise SettingsError(f"a stream is a path, bytes, a uint8 tensor or a binary file, not {type(source).__name__}")
    return source


class blaming:
    """A block that puts the file's name, if there is one, in front of any error."""

    def __init__(self, source: Source) -> None:
        self._source = source

    def __enter__(self) -> None:
        pass

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        if isinstance(error, MsdecError) and isinstance(self._source, str | os.PathLike):
            raise error.about(os.fspath(self._source)) from None


def with_remedy(problem: MsdecError, usable: int) -> MsdecError:
    """Return a new error for `problem`, which says how to get the `usable` subimages before it."""
    return type(problem)(f"{problem}{'; --allow-partial (allow_partial=True) takes what is there' * bool(usable)}")


@dataclass(frozen=True)
class Frame:
    """A stream, from its verified segments to its levels.

    Attributes:
        header: Its `subimages` says how many are in use: at least one.
        problem: Why there are no more, if the stream is cut or damaged.
        segments: Their payloads, until they have been decoded.
        levels: After that, uint8 of shape (C, H, W), with the margin. For 4:2:0 they are those of the canvas.
        wanted: If only some parts of the levels will be read, those. The others may then be left undecoded.
    """

    header: Header
    problem: MsdecError | None = None
    segments: Sequence[bytes] = ()
    levels: np.ndarray = field(default_factory=lambda: _NOT_DECODED)
    wanted: Sequence[Rectangle] = ()


def read_payloads(
    source: Source, subimages: int | None = None, allow_partial: bool = False, max_pixels: int | None = None
) -> Frame:
    """Verify a stream. A fault after the `subimages` that were asked for does not matter."""
    parser = parse(source, max_pixels)
    with blaming(source):
        header, problem = parser.summary(), parser.problem()
        if subimages is not None:
            subimages = whole_number(subimages, range(1, header.block**2 + 1), "subimages")
            if subimages <= header.subimages:
                header, problem = replace(header, subimages=subimages), None
        if problem and not (allow_partial and header.subimages):
            raise with_remedy(problem, header.subimages)
        return Frame(header, problem, parser.payloads[: header.subimages])


def info(source: Source, allow_partial: bool = False, *, max_pixels: int | None = None) -> Header:
    """Read a stream's header and verify its checksums, without decoding any pixels.

    Args:
        source: A path, bytes or a binary file.
        allow_partial: Accept a stream that is cut or damaged after its header. `Header.subimages` then tells how many
            subimages are intact.
        max_pixels: Refuse a larger picture. By default 2²⁸.

    Raises:
        MsdecError: The kind says whether it is not a stream, truncated, damaged, too new or over a limit.
    """
    parser = parse(source, max_pixels)
    with blaming(source):
        if (problem := parser.problem()) and not allow_partial:
            raise with_remedy(problem, len(parser.payloads))
        return parser.summary()
