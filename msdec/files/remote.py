"""Objects at URLs, through fsspec. Every call is retried, and any failure is an `Unreachable`."""

import ftplib
import glob
import io
import os
import re
import secrets
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar, cast

from msdec.errors import ArchiveError, SettingsError, describe
from msdec.files.atomic import PARTIAL_SUFFIX
from msdec.files.network import Changed, Connection, Forbidden, Missing, ResumingFile, Unreachable, patiently

T = TypeVar("T")

_PACKAGES = {"s3": "s3fs", "gs": "gcsfs", "gcs": "gcsfs", "az": "adlfs", "abfs": "adlfs", "abfss": "adlfs"}
_S3 = ("s3", "s3a")
_OBJECT_STORES = (*_S3, "gs", "gcs", "az", "abfs", "abfss", "oss")  # where an upload appears whole or not at all
_FILE_SERVERS = ("ftp", "sftp", "ssh", "smb")
_TIME_KEYS = ("LastModified", "last_modified", "updated", "mtime", "modify", "created")
_VERSION_KEYS = ("ETag", "generation", "etag", *_TIME_KEYS)
_LASTING = (IsADirectoryError, NotADirectoryError, NotImplementedError, ValueError, TypeError, ftplib.error_perm)
_BLOCK_BYTES = 1 << 23  # that one request fetches
_PART_BYTES, _MOST_PARTS = 1 << 25, 9000  # of an upload to S3, which allows 10,000
_LONGEST_KEY = 1024  # bytes, in every object store
_LAST_PART_SECONDS = 3  # that an interrupted upload waits for its request in flight


class Facts(NamedTuple):
    """A file's bytes, and when it last changed. That is in its store's own terms, and None if the store has none."""

    size: int
    changed: Any


def is_web(url: str) -> bool:
    return url.startswith(("http://", "https://"))


def _protocol(url: str) -> str:
    return url.partition("://")[0]


def overlaps(location: str) -> bool:
    """Say whether several transfers at once are worthwhile. A file server often allows a user only a few logins."""
    return "://" in location and _protocol(location) not in _FILE_SERVERS


def without_secrets(url: str) -> str:
    """Return a URL for messages and reports: with no password, and no query, which in a signed URL is one."""
    url = re.sub(r"(?<=://)[^/]*@", "", url, count=1)
    return url.partition("?")[0] if is_web(url) else url


def check_protocol(url: str) -> None:
    """Raise if nothing installed can serve such a URL."""
    import fsspec

    try:
        fsspec.get_filesystem_class(_protocol(url))
    except ImportError as error:
        raise SettingsError(_lacks_package(_protocol(url), error)) from error
    except ValueError as error:
        raise SettingsError(f"{_protocol(url)}:// is not a kind of URL that fsspec knows") from error


def _lacks_package(protocol: str, error: ImportError) -> str:
    remedy = f"pip install {_PACKAGES[protocol]}" if protocol in _PACKAGES else describe(error)
    return f"{protocol}:// needs another package: {remedy}"


def _fault(url: str, error: Exception) -> Unreachable:
    """Sort a back end's error. Each has its own kinds, and most carry an HTTP status under one name or another."""
    if isinstance(error, Unreachable):
        return error
    if isinstance(error, ImportError):
        return Unreachable(_lacks_package(_protocol(url), error))
    if isinstance(error, FileNotFoundError):
        return Missing("no such file")
    reason = describe(error).replace(url, without_secrets(url))
    statuses = (getattr(error, name, None) for name in ("status_code", "status", "code"))
    status = next((it for it in statuses if isinstance(it, int)), 0)
    if isinstance(error, PermissionError) or status == 403 or reason.startswith("Forbidden"):  # as gcsfs words it
        return Forbidden(reason)
    is_lasting = isinstance(error, _LASTING) or re.search("Credential|Auth|Param", type(error).__name__)
    return Unreachable(reason, not (is_lasting or (400 <= status < 500 and status not in (408, 412, 429))))


def _attempt(url: str, work: Callable[[Any], T]) -> T:
    """Return `work` of the URL's file system."""
    import fsspec

    try:
        # Given the whole URL, fsspec would take any "::" in it for a chain of further file systems.
        plain = re.sub(r"/[^/]*::.*", "/", url, flags=re.S) if "::" in url else url
        system = fsspec.filesystem(_protocol(url)) if "::" in plain else fsspec.core.url_to_fs(plain)[0]
        system.invalidate_cache()
        return work(system)
    except Unreachable:
        raise
    except Exception as error:
        raise _fault(url, error) from error


def _ask(url: str, work: Callable[[Any], T]) -> T:
    return patiently(partial(_attempt, url, work))


def open_url(url: str) -> io.BufferedReader:
    """Open a file that streams, and cannot seek. Its `raw` is a `ResumingFile`."""
    from msdec.files import web

    try:
        return io.BufferedReader(ResumingFile(partial(web.connect if is_web(url) else _connect, url)), 1 << 18)
    except Unreachable as error:
        raise Unreachable(f"cannot be opened: {describe(error)}") from error


def _connect(url: str, start: int) -> Connection:
    def connect(system: Any) -> Connection:
        file = _OneVersion(system, url, start)
        return Connection(cast(IO[bytes], file), start, *file.version)

    return _attempt(url, connect)


def _first_of(details: dict[str, Any], keys: tuple[str, ...]) -> Any:
    return next(filter(None, map(details.get, keys)), None)


def _version(details: dict[str, Any]) -> tuple[int | None, object]:
    return details.get("size"), _first_of(details, _VERSION_KEYS)


class _OneVersion:
    """Reads an object a block at a time, and hands a block on only if the object is still the same after it.

    S3's client asks for each block on that condition. The others would splice two versions, so they are asked again.
    """

    def __init__(self, system: Any, url: str, start: int) -> None:
        self._system, self._url = system, url
        self._is_conditional = _protocol(url) in _S3
        before = None if self._is_conditional else system.info(url)
        self._file = system.open(url, "rb", block_size=_BLOCK_BYTES)
        self.version = _version(before or self._file.details)
        self._block = io.BytesIO()
        self._file.seek(start)

    def read(self, most: int) -> bytes:
        try:
            if self._is_conditional:
                return self._file.read(most)
            return self._block.read(most) or self._next_block().read(most)
        except Unreachable:
            raise
        except Exception as error:
            raise _fault(self._url, error) from error

    def _next_block(self) -> IO[bytes]:
        data = self._file.read(_BLOCK_BYTES)
        self._system.invalidate_cache()
        if _version(self._system.info(self._url)) != self.version:
            raise Changed
        self._block = io.BytesIO(data)
        return self._block

    def close(self) -> None:
        with suppress(Exception):  # its connection may be what has failed
            self._file.close()


def _facts(details: dict[str, Any]) -> Facts:
    return Facts(details.get("size") or 0, _first_of(details, _TIME_KEYS))


def _details(url: str) -> dict[str, Any] | None:
    """Ask for `info`, since `exists` and `isfile` would take a network's fault for a no."""
    try:
        return _ask(url, lambda system: system.info(url))
    except Missing:
        return None


def facts_of(url: str) -> Facts | None:
    """Describe the file at a URL, if there is one."""
    details = _details(url)
    return _facts(details) if details and details["type"] == "file" else None


def exists(url: str) -> bool:
    return _details(url) is not None


def files_below(url: str) -> dict[str, Facts] | None:
    """Return each file by its relative name, in order, if `url` is a folder. The web has none."""

    def listing(system: Any) -> dict[str, Facts] | None:
        root = system._strip_protocol(url).rstrip("/")
        try:
            if not url.endswith("/") and system.info(url)["type"] != "directory":
                return None
            found = system.find(root, detail=True)
        except FileNotFoundError:
            return None
        files = {_below(root, path): _facts(found[path]) for path in sorted(found) if _is_no_marker(path)}
        files.pop("", None)
        return files if found or system.isdir(root) else None

    return None if is_web(url) else _ask(url, listing)


def _below(root: str, path: str) -> str:
    return path.lstrip("/")[len(root.lstrip("/")) :].lstrip("/")


def _is_no_marker(path: str) -> bool:
    """A store has no folders, so its console or Hadoop makes an empty object for each."""
    return not path.endswith(("/", "_$folder$"))


def matching(pattern: str) -> list[str]:
    """Return the URLs that match. Each starts as the pattern does, since a listing has no host, user or account."""
    host = re.match(r"[^/]*//([^/]*[@:.][^/]*/)?", pattern)  # where a password or an address is no glob
    assert host
    path = pattern[host.end() :]
    if not glob.has_magic(path):
        return []
    folder = host[0] + re.split(r"[^/]*[*?[]", path, maxsplit=1)[0]

    def matches(system: Any) -> list[str]:
        root = system._strip_protocol(folder).rstrip("/")
        paths = (it for it in sorted(system.glob(pattern)) if _is_no_marker(it) and not it.endswith(PARTIAL_SUFFIX))
        return [folder + _below(root, it) for it in paths]

    return _ask(pattern, matches)


def check_name(url: str) -> None:
    """Raise if no object can have this name. That is the fault of one member, and no reason to stop the others."""
    if re.search("[\ud800-\udfff]", url):
        raise ArchiveError("its name is not UTF-8, which a URL must be; rename it, or put it in an archive")
    if _protocol(url) in _FILE_SERVERS and re.search("[?#]", url.split("/", 3)[-1]):
        raise ArchiveError("a file server's URL would cut its name at ? or #; rename it, or put it in an archive")
    if _protocol(url) in _OBJECT_STORES and len(os.fsencode(url.split("/", 3)[-1])) > _LONGEST_KEY:
        raise ArchiveError(f"its name in the bucket would be over {_LONGEST_KEY:,} bytes; rename it")


def check_bucket(url: str) -> None:
    """Raise if the URL's bucket does not exist. Some servers deny one that does, so only a failed upload settles it."""
    bucket = "/".join(url.split("/")[:3])
    with suppress(Forbidden):
        if _protocol(url) not in _OBJECT_STORES or exists(bucket):
            return
        probe = f"{url.rpartition('/')[0] if url != bucket else bucket}/.{secrets.token_hex(8)}{PARTIAL_SUFFIX}"
        try:
            _ask(probe, lambda system: system.pipe_file(probe, b""))
        except Missing:
            raise ArchiveError(f"{without_secrets(bucket)}: there is no such bucket; create it first") from None
        remove(probe)


def remove(url: str) -> None:
    with suppress(Missing):
        _ask(url, lambda system: system.rm_file(url))


def upload(content: Path | bytes, url: str) -> None:
    """Write an object. If that fails, nothing new is under its name."""

    def put(system: Any, target: str) -> None:
        if not isinstance(content, Path):
            system.pipe_file(target, content)
        elif _protocol(url) in _S3 and content.stat().st_size > _PART_BYTES:
            _put_in_parts(system, content, target)
        else:
            system.put_file(str(content), target)

    def put_and_rename(system: Any) -> None:
        target = f"{url}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}"  # a run on another machine has a name of its own
        system.makedirs(url.rpartition("/")[0], exist_ok=True)
        try:
            put(system, target)
            system.mv(target, url)
        except BaseException:
            with suppress(Exception):
                system.rm_file(target)
            raise

    try:
        _ask(url, partial(put, target=url) if _protocol(url) in _OBJECT_STORES else put_and_rename)
    except Unreachable as error:
        raise Unreachable(f"{without_secrets(url)}: cannot be written: {describe(error)}") from error


def _put_in_parts(system: Any, content: Path, url: str) -> None:
    """Upload a large file, and abort that on any fault or signal: S3 keeps an open upload's parts, and bills for them.

    Another thread sends them, so that a signal cannot fall between the upload's start and our learning of it.
    """
    size = max(_PART_BYTES, content.stat().st_size // _MOST_PARTS)
    file, is_stopped = system.open(url, "wb", block_size=size, autocommit=False), threading.Event()
    sent: Future[None] = Future()

    def send() -> None:
        try:
            with content.open("rb") as source:
                while not is_stopped.is_set() and (part := source.read(size)):
                    file.write(part)
            if not is_stopped.is_set():
                file.close()
            sent.set_result(None)
        except Exception as error:
            sent.set_exception(error)

    try:
        threading.Thread(target=send, daemon=True).start()
        sent.result()
        file.commit()
    except BaseException:
        is_stopped.set()
        with suppress(TimeoutError):
            sent.exception(_LAST_PART_SECONDS)
        file.closed = True
        with suppress(Exception):
            file.discard()
        raise
