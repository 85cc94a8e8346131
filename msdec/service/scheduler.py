"""The threads behind the event loop, and the bound on the work that waits for them."""

import asyncio
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from msdec.encoder.encode import encode
from msdec.engine.options import DecoderOptions, Method
from msdec.files.writing import Format
from msdec.pipeline.decoding import Decode
from msdec.pipeline.executors.threads import DEVICE_CHUNK
from msdec.pipeline.items import Item
from msdec.service.config import BusyError, Config
from msdec.service.metrics import Metrics
from msdec.threads import thread_count

T = TypeVar("T")
_LEAST_PIXELS = 1 << 15  # what even the smallest request counts as, so that their number is bounded too
_CPU_BATCH = 1 << 18  # samples; answers that leave in larger clumps let the queue run dry, and the CPU gains nothing

Kind = tuple[Method, bool, Decode]  # requests of one kind can share a batch: method, demosaic, and the rest


class Capacity:
    """A budget of pixels. It belongs to the event loop, so it needs no lock."""

    def __init__(self, limit: int) -> None:
        self._limit, self.used = limit, 0

    @contextmanager
    def claim(self) -> Iterator[Callable[[int], None]]:
        """Yields a function that raises this claim to so many pixels, or refuses. A claim that is alone always fits."""
        held = 0

        def raise_to(pixels: int) -> None:
            nonlocal held
            if (more := pixels - held) > 0:
                if self.used > held and self.used + more > self._limit:
                    raise BusyError("the server's queue is full; try again shortly")
                self.used, held = self.used + more, pixels

        try:
            raise_to(_LEAST_PIXELS)
            yield raise_to
        finally:
            self.used -= held


class Workers:
    """A free thread takes a request at once, along with any of its kind that queued up while all were busy."""

    def __init__(self, config: Config, metrics: Metrics) -> None:
        self._metrics, self._threads = metrics, thread_count(config.threads)
        self._decoders = {
            (method, demosaic): DecoderOptions(
                method,
                config.device,
                config.weights if method is Method.NEURAL else None,
                config.params if method is Method.MRF else None,
                demosaic,
            ).build()
            for method in Method
            for demosaic in (False, True)
        }
        self._batch_weight = _CPU_BATCH if self._decoders[Method.FAST, False].device.type == "cpu" else DEVICE_CHUNK
        self._pool = ThreadPoolExecutor(self._threads, thread_name_prefix="msdec-service")
        self._waiting: dict[Kind, deque[tuple[Item, Future[Item]]]] = defaultdict(deque)
        self._lock = threading.Lock()
        self.is_warm = False

    def warm(self) -> None:
        """Compile or load every kernel and network. Weights that do not cover a sample just fail that one."""
        ramp = np.arange(48 * 48 * 3, dtype=np.uint8).reshape(48, 48, 3)
        streams = [
            encode(ramp),
            encode(ramp[..., 0], overflow="wrap", coder="golomb"),
            encode(ramp[..., 0] // 64, bayer="RGGB"),
        ]
        stage = Decode(Format.PNG)
        for decoder in self._decoders.values():
            stage.convert([Item("", content=stream) for stream in streams], decoder, 1)
        self.is_warm = True

    async def call(self, function: Callable[..., T], *arguments: object) -> T:
        return await asyncio.wrap_future(self._pool.submit(function, *arguments))

    async def decode(self, item: Item, kind: Kind) -> Item:
        future: Future[Item] = Future()
        with self._lock:
            self._waiting[kind].append((item, future))
        self._pool.submit(self._serve, kind)
        return await asyncio.wrap_future(future)

    def close(self) -> None:
        self._pool.shutdown()

    def _take(self, kind: Kind) -> list[tuple[Item, Future[Item]]]:
        batch, weight = [], 0
        with self._lock:
            queue = self._waiting[kind]
            while queue and weight < self._batch_weight:
                item, future = queue.popleft()
                if future.set_running_or_notify_cancel():
                    batch.append((item, future))
                    weight += item.weight
        return batch

    def _serve(self, kind: Kind) -> None:
        if not (batch := self._take(kind)):  # an earlier call took this request along
            return
        self._metrics.batch_size.observe(len(batch))
        method, demosaic, stage = kind
        try:
            stage.convert([item for item, _ in batch], self._decoders[method, demosaic], self._threads)
        except Exception as error:  # the device's fault or ours; no request may be left waiting
            for _, future in batch:
                future.set_exception(error)
        else:
            for item, future in batch:
                future.set_result(item)
