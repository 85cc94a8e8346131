"""Objects at URLs, through fsspec. Every call is retried, and any failure is an `Unreachable`."""

import io
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from msdec.errors import SettingsError, describe
from msdec.files.atomic import PARTIAL_SUFFIX
from msdec.files.network import Connection, ResumingFile, Unreachable, patiently

T = TypeVar("T")

_PACKAGES = {"s3": "s3fs", "gs": "gcsfs", "gcs": "gcsfs", "az": "adlfs"}
_OBJECT_STORES = ("s3", "s3a", "gs", "gcs", "az", "abfs", "oss")  # where an upload appears whole or not at all
_VERSION_KEYS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created")
_LASTING = (PermissionError, IsADirectoryError, NotADirectoryError, NotImplementedError, ValueError, TypeError)
_BLOCK_BYTES = 1 << 23  # that one request fetches


def is_web(url: str) -> bool:
    return url.startswith(("http://", "https://"))


def without_secrets(url: str) -> str:
    """For messages and reports: no password, and no query, which in a signed URL is one."""
    url = re.sub(r"(?<=://)[^/]*@", "", url, count=1)
    return url.partition("?")[0] if is_web(url) else url


def check_protocol(url: str) -> None:
    """Raises if nothing installed can serve such a URL."""
    import fsspec

    protocol = url.partition("://")[0]
    try:
        fsspec.get_filesystem_class(protocol)
    except ImportError as error:
        raise SettingsError(_lacks_package(protocol, error)) from error
    except ValueError as error:
        raise SettingsError(f"{protocol}:// is no kind of URL that fsspec knows") from error


def _lacks_package(protocol: str, error: ImportError) -> str:
    remedy = f"pip install {_PACKAGES[protocol]}" if protocol in _PACKAGES else describe(error)
    return f"{protocol}:// needs another package: {remedy}"


def _attempt(url: str, work: Callable[[Any], T]) -> T:
    """`work` of the URL's file system."""
    import fsspec

    protocol = url.partition("://")[0]
    try:
        # Given the whole URL, fsspec would take any "::" in it for a chain of further file systems.
        system = fsspec.filesystem(protocol) if "::" in url else fsspec.core.url_to_fs(url)[0]
        system.invalidate_cache()
        return work(system)
    except ImportError as error:
        raise Unreachable(_lacks_package(protocol, error)) from error
    except FileNotFoundError as error:
        raise Unreachable("no such file") from error
    except Exception as error:  # each back end has its own kinds
        is_lasting = isinstance(error, _LASTING) or re.search("Credential|Auth|Param", type(error).__name__)
        raise Unreachable(describe(error).replace(url, without_secrets(url)), not is_lasting) from error


def _ask(url: str, work: Callable[[Any], T]) -> T:
    return patiently(partial(_attempt, url, work))


def open_url(url: str) -> io.BufferedReader:
    """A file that streams, and cannot seek. Its `raw` is a `ResumingFile`."""
    from msdec.files import web

    try:
        return io.BufferedReader(ResumingFile(partial(web.connect if is_web(url) else _connect, url)), 1 << 18)
    except Unreachable as error:
        raise Unreachable(f"cannot be opened: {describe(error)}") from error


def _connect(url: str, start: int) -> Connection:
    def connect(system: Any) -> Connection:
        file = system.open(url, "rb", block_size=_BLOCK_BYTES)
        facts = getattr(file, "details", None) or system.info(url)
        if start:
            file.seek(start)
        return Connection(file, start, facts.get("size"), next(filter(None, map(facts.get, _VERSION_KEYS)), None))

    return _attempt(url, connect)


def is_file(url: str) -> bool:
    def look(system: Any) -> bool:
        try:
            return system.info(url)["type"] == "file"  # `isfile` would take a network's fault for a no
        except FileNotFoundError:
            return False

    return _ask(url, look)


def files_below(url: str) -> list[tuple[str, str]] | None:
    """The relative name and the URL of each file, if `url` is a folder. The web has none."""

    def listing(system: Any) -> list[tuple[str, str]] | None:
        root = system._strip_protocol(url).rstrip("/")
        try:
            if not url.endswith("/") and system.info(url)["type"] != "directory":
                return None
            found = system.find(root)
        except FileNotFoundError:
            return None
        files = [
            (path[len(root) + 1 :], system.unstrip_protocol(path)) for path in sorted(found) if _is_no_marker(path)
        ]
        return [(name, location) for name, location in files if name] if found or system.isdir(root) else None

    return None if is_web(url) else _ask(url, listing)


def _is_no_marker(path: str) -> bool:
    """A store has no folders, so its console or Hadoop makes an empty object for each."""
    return not path.endswith(("/", "_$folder$"))


def matching(pattern: str) -> list[str]:
    def matches(system: Any) -> list[str]:
        return [system.unstrip_protocol(path) for path in sorted(system.glob(pattern)) if _is_no_marker(path)]

    return _ask(pattern, matches)


def upload(content: Path | bytes, url: str) -> None:
    """If it fails, nothing new is under that name."""

    def put(system: Any) -> None:
        is_store = url.partition("://")[0] in _OBJECT_STORES
        target = url if is_store else url + PARTIAL_SUFFIX
        if not is_store:
            system.makedirs(url.rpartition("/")[0], exist_ok=True)
        try:
            if isinstance(content, Path):
                system.put_file(str(content), target)
            else:
                system.pipe_file(target, content)
            if not is_store:
                system.mv(target, url)
        except BaseException:
            with suppress(Exception):
                if not is_store:
                    system.rm_file(target)
            raise

    try:
        _ask(url, put)
    except Unreachable as error:
        raise Unreachable(f"{without_secrets(url)}: cannot be written: {describe(error)}") from error
