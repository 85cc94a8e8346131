"""Several devices, shared out between the callers that come."""

import threading
from collections.abc import Callable, Sequence

from msdec.engine.devices import CPU, find_devices
from msdec.engine.engine import Engine, Picture, engine_for
from msdec.engine.prepare import Prepared
from msdec.engine.request import Request
from msdec.engine.workers import Workers
from msdec.errors import MsdecError


class Fleet:
    """Gives each call to the engine that has the least work in hand, and among equals, to each in turn."""

    def __init__(self, engines: Sequence[Engine]) -> None:
        self.engines = list(engines)
        self._pixels_in_hand = dict.fromkeys(engines, 0)
        self._lock = threading.Lock()

    @classmethod
    def named(cls, devices: str | None, most: int | None = None) -> "Fleet":
        """See `find_devices`."""
        return cls([engine_for(device) for device in find_devices(devices, most)])

    @property
    def on_cpu(self) -> bool:
        return all(engine.device == CPU for engine in self.engines)

    def check(self, request: Request) -> None:
        for engine in self.engines:
            engine.check(request)

    def describe(self, request: Request) -> str:
        return ", and ".join(engine.describe(request) for engine in self.engines)

    def decode(
        self,
        streams: Sequence[Prepared],
        workers: Workers,
        *,
        to_host: bool = False,
        is_abandoned: Callable[[], bool] = lambda: False,
    ) -> list[Picture | MsdecError]:
        """As `Engine.decode`."""
        pixels = sum(it.content.header.width * it.content.header.height for it in streams)
        with self._lock:
            engine = min(self._pixels_in_hand, key=lambda it: (it.fault is not None, self._pixels_in_hand[it]))
            self._pixels_in_hand[engine] = self._pixels_in_hand.pop(engine) + pixels  # and so it goes last
        try:
            return engine.decode(streams, workers, to_host=to_host, is_abandoned=is_abandoned)
        finally:
            with self._lock:
                self._pixels_in_hand[engine] -= pixels
