"""The folder in which sensors' frames are kept."""

import asyncio
import hashlib
import heapq
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from msdec.encoder.repack import repack_stream
from msdec.errors import MsdecError, describe
from msdec.files.atomic import PARTIAL_SUFFIX, sync_folder, write_atomically
from msdec.format.header import Header
from msdec.format.settings import Coder
from msdec.format.source import info
from msdec.service.config import is_sensor_name
from msdec.service.log import Recurring

_MOST_AWAITING_REPACK = 10_000  # later frames stay as they came, for `msdec repack`
_MOST_LOOKED_AT = 1000  # of a sensor's frames, for a whole one to show after a restart


class Stored(NamedTuple):
    stream: bytes
    header: Header
    taken_at: float  # in seconds since 1970


class FrameStore:
    """Raises if the folder cannot be written."""

    def __init__(self, folder: Path, repacks: bool, max_pixels: int) -> None:
        self._folder = folder
        self._max_pixels = max_pixels
        self._repacker = ThreadPoolExecutor(1) if repacks else None
        self._room = threading.Semaphore(_MOST_AWAITING_REPACK)
        self._is_closed = False
        self._faults = Recurring()
        if fault := self.fault():
            raise MsdecError(f"{fault}; make it writable, or give --store another folder")

    def fault(self) -> str | None:
        """Say why a frame could not be stored now, if it could not."""
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(prefix=".", suffix=PARTIAL_SUFFIX, dir=self._folder, buffering=0) as probe:
                probe.write(bytes(4096))
        except OSError as error:
            return f"the store {self._folder} cannot be written: {error.strerror}"
        return None

    async def keep(self, sensor: str, stream: bytes, taken_at: float) -> None:
        """Wait until the stream is on disk. Any repacking comes later, and replaces the file in one step."""
        path = self._path(sensor, stream, taken_at)
        await asyncio.to_thread(self._write, path, stream)
        if self._repacker and self._room.acquire(blocking=False):
            self._repacker.submit(self._repack, path)

    def has(self, sensor: str, stream: bytes, taken_at: float) -> bool:
        return self._path(sensor, stream, taken_at).exists()

    def _path(self, sensor: str, stream: bytes, taken_at: float) -> Path:
        """It has no dot but the last, since to WebDataset a sample's name ends at the first."""
        time = datetime.fromtimestamp(taken_at, UTC)
        return self._folder / sensor / f"{time:%Y%m%dT%H%M%S_%fZ}-{hashlib.sha256(stream).hexdigest()[:6]}.msh"

    def sensors(self) -> list[str]:
        """Return the names of the sensors that have a folder here, the one that was heard longest ago first."""
        folders = [it for it in self._folder.iterdir() if is_sensor_name(it.name) and it.is_dir()]
        return [it.name for it in sorted(folders, key=lambda it: it.stat().st_mtime)]

    def newest_first(self, sensor: str, most_bytes: int) -> Iterator[Stored]:
        """Yield a sensor's latest frames, skipping any that is not valid."""
        for path in heapq.nlargest(_MOST_LOOKED_AT, (self._folder / sensor).glob("[0-9]*.msh")):
            try:
                if (status := path.stat()).st_size <= most_bytes:
                    stream = path.read_bytes()
                    yield Stored(stream, info(stream, max_pixels=self._max_pixels), _time_of(path) or status.st_mtime)
            except (MsdecError, OSError):
                continue

    def close(self) -> None:
        """Leave what is not yet repacked as it is."""
        self._is_closed = True

    def _write(self, path: Path, stream: bytes) -> None:
        write_atomically(path, stream, durable=True)
        sync_folder(self._folder)  # the sensor's folder may be new

    def _repack(self, path: Path) -> None:
        self._room.release()
        if self._is_closed:
            return
        try:
            header, repacked = repack_stream(path.read_bytes(), Coder.ANS, self._max_pixels)
            if repacked and header.coder is not Coder.ANS and path.exists():
                write_atomically(path, repacked, durable=True)
        except FileNotFoundError:  # someone has taken it away already
            pass
        except (MsdecError, OSError, MemoryError) as error:
            self._faults.log("repack", f"{path} stays as it came, since repacking failed: {describe(error)}")


def _time_of(path: Path) -> float | None:
    """Read the time in a frame's name. An earlier server wrote a dot before the fraction."""
    try:
        return datetime.fromisoformat(path.name.partition("-")[0].replace("_", ".")).timestamp()
    except ValueError:
        return None
