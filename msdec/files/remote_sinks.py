"""Outputs at URLs. Each object is whole before it is uploaded."""

import getpass
import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from msdec.errors import SettingsError
from msdec.files import remote
from msdec.files.archive_sink import ArchiveSink
from msdec.files.inputs import Input, input_at
from msdec.files.names import name_key
from msdec.files.sinks import is_listed


class ObjectSink:
    """The one result at `url`; or if that ends in a slash, each result below it."""

    def __init__(self, url: str, resume: bool) -> None:
        self._url = url
        self._resumes = resume

    def finished(self, *, portable: bool = False) -> Callable[[str], bool]:
        if not self._url.endswith("/"):
            return bool if self._resumes and remote.is_file(self._url) else partial(is_listed, ())
        files = remote.files_below(self._url) if self._resumes else None
        return partial(is_listed, {name_key(name) for name, _ in files or ()})

    def write(self, name: str, data: bytes, modified: float | None = None) -> None:
        remote.upload(data, self._url + name if self._url.endswith("/") else self._url)

    def keep(self, name: str) -> None:
        pass

    def ignores_case(self) -> bool:
        return False

    def close(self, *, publish: bool) -> None:
        pass


class RemoteArchiveSink(ArchiveSink):
    """The archive grows in the temporary folder, under a name that a resumed run finds again."""

    def __init__(self, url: str, resume: bool) -> None:
        self._url = url
        digest = hashlib.sha256(os.fsencode(url)).hexdigest()[:16]
        super().__init__(_staging_folder() / f"{digest}-{url.rpartition('/')[2][-40:]}", resume)

    def _earlier(self) -> Input | None:
        """One that was finished but not uploaded comes first."""
        return super()._earlier() or (input_at(self._url) if remote.is_file(self._url) else None)

    def _publish(self) -> None:
        super()._publish()
        remote.upload(self._path, self._url)
        self._path.unlink()


def _staging_folder() -> Path:
    owner = os.getuid() if hasattr(os, "getuid") else None
    folder = Path(tempfile.gettempdir(), f"msdec-{getpass.getuser() if owner is None else owner}")
    folder.mkdir(0o700, exist_ok=True)
    if owner is not None and folder.lstat().st_uid != owner:
        raise SettingsError(f"{folder} belongs to another user; set TMPDIR to a folder of your own")
    return folder
