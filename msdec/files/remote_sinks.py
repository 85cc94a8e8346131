"""Outputs at URLs. Each object is whole before it is uploaded."""

import getpass
import hashlib
import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

from msdec.errors import SettingsError
from msdec.files import remote
from msdec.files.archive_sink import ArchiveSink
from msdec.files.inputs import Input, input_at
from msdec.files.marks import MARK_SUFFIX, facts_of, is_finished
from msdec.files.names import name_key
from msdec.files.network import Forbidden
from msdec.files.places import place_of
from msdec.files.sinks import Protected, Sink


class ObjectSink(Sink):
    """The one result at `url`; or if that ends in a slash, each result below it. Any thread may write.

    Args:
        inputs: The places that it must keep clear of.
        mark: That of a folder, for when it cannot be listed to find all; see Note [Unfinished outputs].
    """

    def __init__(self, url: str, resume: bool, inputs: Iterable[str], mark: str) -> None:
        self._url = url
        self._inputs = Protected(place_of(url), inputs)
        self._finished: set[int] = set()  # by `name_key`
        self._marks: list[remote.Facts | None] | None = None  # if there is no listing, and each object is asked for
        if resume and not url.endswith("/"):
            self._marks = []
        elif resume:
            try:
                self._finished = _finished_below(url)
            except Forbidden:
                self._marks = [facts_of(mark)]

    def is_finished(self, name: str) -> bool:
        if self._marks is None:
            return name_key(name) in self._finished
        return is_finished(facts_of(self._url_of(name)), self._marks)

    def _url_of(self, name: str) -> str:
        url = self._url + name if self._url.endswith("/") else self._url
        remote.check_name(url)
        return url

    def write(self, name: str, data: bytes, modified: float | None = None) -> None:
        url = self._url_of(name)
        folder = url.rpartition("/")[0]
        self._inputs.check_file(place_of(url), remote.without_secrets(url))
        self._inputs.check_folder(place_of(folder), remote.without_secrets(folder))
        remote.upload(data, url)


def _finished_below(url: str) -> set[int]:
    files = remote.files_below(url) or {}
    marks = [facts for name, facts in files.items() if name.endswith(MARK_SUFFIX) and "/" not in name]
    return {name_key(name) for name, facts in files.items() if is_finished(facts, marks)}


class RemoteArchiveSink(ArchiveSink):
    """The archive grows in the temporary folder, under a name that a resumed run finds again."""

    def __init__(self, url: str, resume: bool, reopens: bool, is_live: bool = False) -> None:
        self._url = url
        digest = hashlib.sha256(os.fsencode(url)).hexdigest()[:16]
        super().__init__(staging_folder() / f"{digest}-{url.rpartition('/')[2][-40:]}", resume, reopens, is_live)

    @property
    def _label(self) -> str:
        return f"{remote.without_secrets(self._url)}, which is made in {self._path.parent}"

    def _discard(self) -> None:
        super()._discard()
        self._path.unlink(missing_ok=True)

    def _earlier(self, reopens: bool) -> Input | None:
        """One that was finished but not uploaded comes first."""
        return super()._earlier(True) or (input_at(self._url) if reopens and facts_of(self._url) else None)

    def _publish(self) -> None:
        super()._publish()
        remote.upload(self._path, self._url)
        self._path.unlink()


def staging_folder() -> Path:
    owner = os.getuid() if hasattr(os, "getuid") else None
    folder = Path(tempfile.gettempdir(), f"msdec-{getpass.getuser() if owner is None else owner}")
    folder.mkdir(0o700, exist_ok=True)
    if owner is not None and folder.lstat().st_uid != owner:
        raise SettingsError(f"{folder} belongs to another user; set TMPDIR to a folder of your own")
    return folder
