"""The state that the routes share."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from starlette.requests import Request
from starlette.responses import Response

from msdec.engine.methods import Method
from msdec.format.header import sample_count
from msdec.format.source import info, read_payloads
from msdec.images.writing import Format
from msdec.pipeline.decoding import Decode
from msdec.pipeline.items import Item
from msdec.service.bodies import SentFile, read_files, watching
from msdec.service.capacity import Capacity, Claim
from msdec.service.config import BusyError, Config, UnhealthyError
from msdec.service.live import Sensors
from msdec.service.metrics import Metrics
from msdec.service.scheduler import Scheduler
from msdec.service.sequences import History, Sequences, cost_of
from msdec.service.store import FrameStore

T = TypeVar("T")

_TRUSTED_SAMPLES = 1 << 19  # a header that claims no more is taken at its word


class Service:
    """Raises if it could not serve: for a bad device, weights, stop rule or store. See `Scheduler` for `may_fork`."""

    def __init__(self, config: Config, may_fork: bool = False) -> None:
        self.config = config
        self.metrics = Metrics()
        self.scheduler = Scheduler(config, self.metrics, may_fork)  # before a stop rule's module can start threads
        self.queue = Capacity(config.queue_pixels)
        self.store = FrameStore(config.store, config.repack, config.max_pixels) if config.store else None
        self.sequences = Sequences(self.scheduler, config.sensor_memory)
        self.sensors = Sensors(config, self.store, self.metrics, self.sequences)
        self.metrics.queue_depth.set_function(lambda: self.queue.used)

    async def check_health(self) -> None:
        for engine in self.scheduler.fleet.engines:
            if engine.fault:
                raise UnhealthyError(f"{engine.device} has failed ({engine.fault}); restart the server")
        if self.store and (fault := await asyncio.to_thread(self.store.fault)):
            raise UnhealthyError(fault)
        if not self.scheduler.is_warm:
            raise BusyError("the server is warming up")

    async def files(self, request: Request, claim: Claim, most: int = 1) -> list[SentFile]:
        return await read_files(request, self.config, self.metrics, claim, most)

    async def picture(self, request: Request, data: bytes, stage: Decode, claim: Claim) -> Response:
        """Answer with one decoded stream. Many pixels are claimed only once it is known to have them."""
        asked = stage.request
        weight = max(stage.inputs.pixels(data), len(data))
        if weight > _TRUSTED_SAMPLES:
            await asyncio.to_thread(read_payloads, data, asked.subimages, asked.allow_partial, asked.max_pixels)
        claim(weight)
        with watching(request) as has_left:
            (item,) = await self.scheduler.decode(stage, [Item("", content=data, weight=weight)], has_left)
        content = item.result()
        assert stage.format is not None
        return _picture_response(content, stage.format, item.facts["subimages"], item.facts["of"])

    async def picture_in_sequence(
        self, request: Request, stream: bytes, history: History, method: Method, claim: Claim
    ) -> Response:
        """Answer with a sensor's frame, joined to those before it."""
        header = await asyncio.to_thread(info, stream, max_pixels=self.config.max_pixels)
        past, streams = history.past, history.leading_to(stream)
        claim(samples := sample_count(header) * len(streams))
        png = await self.unless_left(
            request, cost_of(samples, method), partial(self.sequences.png, past, streams, method)
        )
        return _picture_response(png, Format.PNG, header.subimages, header.block**2)

    async def unless_left(self, request: Request, cost: int, work: Callable[[Callable[[], None]], T]) -> T:
        """Run `work` on a thread. It gets a callback that raises once the client has disconnected."""
        with watching(request) as has_left:
            return await self.scheduler.call(cost, work, has_left)


def _picture_response(content: bytes, format: Format, subimages: int, total: int) -> Response:
    headers = {"X-Subimages": str(subimages), "X-Subimages-Total": str(total), "Cache-Control": "no-store"}
    return Response(content, media_type=format.media_type, headers=headers)
