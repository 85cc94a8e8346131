"""Each sensor's memory of its earlier frames, which improves the live view."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field

from msdec.engine.job import Job, prepare
from msdec.engine.methods import Method
from msdec.engine.sequence import NO_PAST, Past
from msdec.errors import MsdecError, describe
from msdec.format.header import Header, sample_count
from msdec.images.metadata import Metadata
from msdec.images.writing import Format, image_bytes
from msdec.reconstruct.sequence.joiner import CHANNELS
from msdec.service.log import Recurring
from msdec.service.scheduler import Scheduler

MOST_WAITING = 9  # frames; if they come faster than they can be decoded, the oldest are left out
_MOST_SHARE = 4  # one sensor's memory may take a quarter of `--sensor-memory`


@dataclass(eq=False)
class History:
    """A sensor's frames so far.

    Attributes:
        waiting: The streams that are not yet part of `past`. The newest always waits, since it is the one to be shown.
    """

    past: Past = NO_PAST
    waiting: list[bytes] = field(default_factory=list)
    task: asyncio.Task[None] | None = None

    @property
    def size(self) -> int:
        return self.past.nbytes + sum(map(len, self.waiting))

    def leading_to(self, stream: bytes) -> list[bytes]:
        """Return the streams that follow `past`, up to this one."""
        return [*self.waiting[: self.waiting.index(stream) if stream in self.waiting else None], stream]


class Sequences:
    """Keeps histories up to date, after their frames have been acknowledged. Only the event loop touches them."""

    def __init__(self, scheduler: Scheduler, limit: int) -> None:
        self._scheduler = scheduler
        self._limit = limit
        self._faults = Recurring()

    def suits(self, header: Header) -> bool:
        """Say whether such frames move the pattern, and are small enough to be remembered."""
        return header.margin is not None and 4 * CHANNELS * sample_count(header) <= self._limit // _MOST_SHARE

    def add(self, history: History, stream: bytes) -> asyncio.Task[None]:
        """Return the task that is taking the history's frames in."""
        history.waiting = [*history.waiting, stream][-MOST_WAITING:]
        if history.task is None or history.task.done():
            history.task = asyncio.create_task(self._catch_up(history))
        return history.task

    def png(self, past: Past, streams: list[bytes], method: Method, between_units: Callable[[], object]) -> bytes:
        """Return the last stream's picture. This is for a worker thread."""
        job = self._decode(past, streams, method, between_units, demosaic=True)[0][-1]
        return image_bytes(job.image(), Format.PNG, Metadata.of(job.header))

    async def _catch_up(self, history: History) -> None:
        while streams := history.waiting[:-1]:

            def work(between_units: Callable[[], object], streams: list[bytes] = streams) -> Past:
                return self._decode(history.past, streams, Method.MRF, between_units)[1]

            try:
                history.past = await self._scheduler.in_background(work)
            except (MsdecError, RuntimeError, MemoryError) as error:
                self._faults.log("sequence", f"some frames are left out of a sensor's sequence: {describe(error)}")
            history.waiting = [it for it in history.waiting if not any(it is done for done in streams)]

    def _decode(
        self,
        past: Past,
        streams: list[bytes],
        method: Method,
        between_units: Callable[[], object],
        demosaic: bool = False,
    ) -> tuple[list[Job], Past]:
        request = self._scheduler.stage(method, Format.PNG, demosaic, partial=True).request
        jobs = [prepare(stream, request) for stream in streams]
        return jobs, self._scheduler.fleet.engines[0].decode(jobs, after=past, between_units=between_units)


def cost_of(samples: int, method: Method) -> int:
    """Return the cost of decoding in sequence, for `Scheduler.call`."""
    return samples * (method.cost + Method.MRF.cost)
