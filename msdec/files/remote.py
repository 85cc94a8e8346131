"""Inputs at URLs, through fsspec."""

import re
from typing import IO, Any

from msdec.errors import describe
from msdec.files.streams import OsErrors

_WEB = ("http://", "https://")
_PACKAGES = {"http": "aiohttp", "https": "aiohttp", "s3": "s3fs", "gs": "gcsfs", "gcs": "gcsfs", "az": "adlfs"}


def is_url(location: str) -> bool:
    return re.match(r"[a-z][a-z0-9+.-]+://", location) is not None


def without_secrets(url: str) -> str:
    """For messages and reports: no password, and no query, which in a signed URL is one."""
    url = re.sub(r"(?<=://)[^/]*@", "", url, count=1)
    return url.partition("?")[0] if url.startswith(_WEB) else url


def _file_system(url: str) -> Any:
    import fsspec

    protocol = url.partition("://")[0]
    try:
        # Given the whole URL, fsspec would take any "::" in it for a chain of further file systems.
        return fsspec.filesystem(protocol) if "::" in url else fsspec.core.url_to_fs(url)[0]
    except ImportError as error:
        remedy = f"pip install {_PACKAGES[protocol]}" if protocol in _PACKAGES else describe(error)
        raise OSError(0, f"{protocol}:// needs another package: {remedy}") from error
    except ValueError as error:
        raise OSError(0, describe(error)) from error


def open_url(url: str) -> IO[bytes]:
    """A file that streams, and cannot seek. Any failure is an `OSError`."""
    system = _file_system(url)
    try:
        return OsErrors.buffered(system.open(url, "rb", **({"block_size": 0} if url.startswith(_WEB) else {})))
    except Exception as error:  # each back end has its own kinds
        cause = error.__cause__ or error
        raise OSError(0, f"cannot be opened: {_reason(cause).replace(url, without_secrets(url))}") from error


def _reason(error: BaseException) -> str:
    if isinstance(error, FileNotFoundError):
        return "no such file"
    status = getattr(error, "status", None)  # aiohttp's own words would repeat the URL, with its secrets
    return f"the server answered {status}" if status else describe(error)


def files_below(url: str) -> list[tuple[str, str]] | None:
    """The relative name and the URL of each file, if `url` is a folder. The web has none."""
    if url.startswith(_WEB):
        return None
    try:
        system = _file_system(url)
        if not system.isdir(url):
            return None
        root = system.info(url)["name"].rstrip("/")
        return [(path[len(root) + 1 :], system.unstrip_protocol(path)) for path in sorted(system.find(url))]
    except Exception:  # opening it reports the fault
        return None


def matching(pattern: str) -> list[str]:
    if pattern.startswith(_WEB):
        return []
    try:
        system = _file_system(pattern)
        return [system.unstrip_protocol(path) for path in sorted(system.glob(pattern))]
    except Exception:  # opening it reports the fault
        return []
