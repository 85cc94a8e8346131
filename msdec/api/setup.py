"""The arguments that `Decoder` and its relatives share, turned into a request and an engine."""

import os
from functools import partial
from typing import Any

from torch import Tensor

from msdec.engine.devices import DeviceName, find_device
from msdec.engine.engine import Engine, engine_for
from msdec.engine.prepare import Prepared
from msdec.engine.request import Request
from msdec.engine.workers import Workers
from msdec.errors import MsdecError


class Setup:
    """Raises at once if an argument is bad. `options` are those of `Request.checked`."""

    def __init__(self, method: str, device: DeviceName, *, threads: int | None = None, **options: Any) -> None:
        self._rebuild = partial(Setup, method, device, threads=threads, **options)
        self._device_name = device
        self.threads = threads
        self.workers()
        self.request = Request.checked(method, **options)
        self._process = os.getpid()
        self._engine = engine_for(find_device(device))
        self._engine.check(self.request)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy for another process, such as a spawned `DataLoader` worker, sets itself up afresh."""
        return self._rebuild, ()

    @property
    def engine(self) -> Engine:
        """A fork looks for the device again, since it may have lost it."""
        if self._process != os.getpid():
            self._engine = engine_for(find_device(self._device_name))
            self._process = os.getpid()
        return self._engine

    def workers(self) -> Workers:
        return Workers(self.threads)

    def picture(self, prepared: Prepared) -> Tensor:
        (result,) = self.engine.decode([prepared], self.workers())
        if isinstance(result, MsdecError):
            raise result
        return result.pixels
