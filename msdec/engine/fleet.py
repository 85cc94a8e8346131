"""Load balancing over several devices."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import replace

from msdec.engine.batch_size import suits_device
from msdec.engine.devices import find_devices, free_memory
from msdec.engine.engine import Engine, engine_for
from msdec.engine.job import Job
from msdec.engine.request import Request
from msdec.format.header import Header, quantiser_of
from msdec.format.settings import Coder

_MOST_PROCESSES = 8  # on one GPU. It runs their kernels in turn, and with more each would have too small a budget
_LEAST_SHARE = 128 << 20  # of the budget, in bytes
_CONTEXT_MEMORY = 1 << 30  # allowed for what CUDA and its libraries take of a GPU in each process


class Fleet:
    """Sends each call to the least busy engine, and round-robin among equals.

    Attributes:
        names: Of the devices, as `--device` has them.
        survives_fork: Whether a forked process can keep using it.
    """

    def __init__(self, engines: Sequence[Engine]) -> None:
        self.engines = list(engines)
        self.names = ",".join(str(engine.device) for engine in engines)
        self.survives_fork = self._is_host = all(engine.is_host for engine in engines)
        self._pixels_in_hand = dict.fromkeys(engines, 0)
        self._lock = threading.Lock()

    @classmethod
    def named(cls, devices: str | None, most: int | None = None) -> "Fleet":
        """See `find_devices`."""
        return cls([engine_for(device) for device in find_devices(devices, most)])

    def check(self, request: Request) -> None:
        for engine in self.engines:
            engine.catalogue.check(request)

    def describe(self, request: Request) -> str:
        return ", and ".join(engine.describe(request) for engine in self.engines)

    def memory_for_each(self, total: int, units: int) -> int:
        """Return a request's budget if this many units may be in progress at once. A GPU takes only one at a time."""
        return max(total // units, 1) if self._is_host else total

    def processes_on_each(self, cores: int, budget: int) -> int:
        """Return how many worker processes should share each GPU, and its `budget` of working memory."""
        spare = min(free_memory(engine.device) for engine in self.engines) - budget
        most = min(_MOST_PROCESSES, budget // _LEAST_SHARE - 1, spare // _CONTEXT_MEMORY)
        return max(min(-(-cores // len(self.engines)), most), 0)

    def would_decode_as_ans(self, header: Header, request: Request) -> bool:
        """Say whether the device would take over this stream's entropy decoding, if it were repacked."""
        if self._is_host or header.coder is Coder.ANS or not Coder.ANS.covers(quantiser_of(header)):
            return False
        return suits_device(replace(header, coder=Coder.ANS)) and self.engines[0].catalogue.may_decode_payloads(request)

    def decode(
        self,
        jobs: Sequence[Job],
        threads: int = 1,
        *,
        to_host: bool = False,
        between_units: Callable[[], object] = lambda: None,
    ) -> None:
        """See `Engine.decode`."""
        pixels = sum(job.header.width * job.header.height for job in jobs)
        with self._lock:
            engine = min(self._pixels_in_hand, key=lambda it: (it.fault is not None, self._pixels_in_hand[it]))
            self._pixels_in_hand[engine] = self._pixels_in_hand.pop(engine) + pixels  # and so it goes last
        try:
            engine.decode(jobs, threads, to_host=to_host, between_units=between_units)
        finally:
            with self._lock:
                self._pixels_in_hand[engine] -= pixels
