"""Everything that msdec raises or warns about on purpose."""

import re
from typing import ClassVar, Self


class MsdecError(Exception):
    """Base of all msdec errors. `code` is a stable name for the kind, used in reports and by the service."""

    code: ClassVar[str] = "error"

    def about(self, subject: object) -> Self:
        """Return the same error, with the file or item that it concerns in front."""
        return type(self)(f"{subject}: {self}")

    def detached(self) -> Self:
        """Return a copy to keep, or to raise again. A traceback that is kept holds on to all its frames' memory."""
        return type(self)(str(self))


class NotAStreamError(MsdecError):
    """The bytes are not a `.msh` stream."""

    code = "not_a_stream"


class TruncatedError(MsdecError):
    """The stream is valid as far as it goes, but ends early."""

    code = "truncated"


class DamagedError(MsdecError):
    """A checksum fails, or the content contradicts the format."""

    code = "damaged"


class NewerVersionError(MsdecError):
    """The file was written by a later msdec."""

    code = "newer_version"


class LimitError(MsdecError):
    """A size is over a stated limit."""

    code = "over_limit"


class NoMemoryError(LimitError):
    """Memory ran out, which says nothing about the input. Another try may succeed."""


class SettingsError(MsdecError, ValueError):
    """An argument is impossible, or asks for something that this machine lacks."""

    code = "bad_setting"


class ImageError(MsdecError, ValueError):
    """An image file or array cannot be encoded."""

    code = "bad_image"


class WeightsError(MsdecError):
    """Refiner weights or a checkpoint are unreadable, or do not cover the stream."""

    code = "bad_weights"


class ArchiveError(MsdecError):
    """An archive, or one of its members, cannot be read or written."""

    code = "bad_archive"


class CutInputError(ArchiveError):
    """An input is cut or damaged, and cannot be read to its end."""


class UnreachableError(ArchiveError):
    """An input could not be opened or fetched. Its bytes may be valid."""

    code = "unreachable"


class ChangedInputError(UnreachableError):
    """An input changed while it was being read, so results from its earlier bytes are invalid too."""


class MsdecWarning(UserWarning):
    """The work was done, but something was dropped or looks mistaken."""


def describe(error: BaseException) -> str:
    """Word an error in one line for a person, without the `[Errno 2]` of an `OSError`."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return " ".join(str(error).split()) or type(error).__name__


def printable(text: str) -> str:
    """Escape control characters and line breaks, which a file's name may contain."""
    return _CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_OUT_OF_MEMORY_PHRASES = (
    "out of memory",  # CUDA, pinned memory, MPS and Triton
    "allocate memory",  # the CPU
    "not enough memory",  # the CPU, on Windows
    "alloc_failed",  # cuBLAS and cuDNN
    "allocation_failed",  # cuDNN 9
    "cudaerrormemoryallocation",
    "unable to find an engine",  # cuDNN, when no algorithm's workspace fits
    "unable to find a valid cudnn algorithm",
    "invalid buffer size",  # MPS
    "bad_alloc",
)


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":  # torch's
        return True
    return isinstance(error, RuntimeError) and any(phrase in str(error).lower() for phrase in _OUT_OF_MEMORY_PHRASES)
