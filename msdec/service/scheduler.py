"""Getting requests from the event loop to the engines, fairly.

Note [Two lanes]
----------------
Brief work runs at once, beside whatever else is running, and the system shares the cores out. Long work takes turns
in the process's pool, one unit at a time. So a small request never waits behind a large one, and a stream of small
ones can slow a large one down but not stop it. On a GPU, both lanes take turns batch by batch.

On the CPU, brief work goes to a worker process if the server has anything else in hand. A lone request stays on its
thread, from where it can spread over the cores.
"""

import asyncio
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from typing import TypeVar

from msdec.engine.fleet import Fleet
from msdec.engine.request import Method, Request, requests_by_method
from msdec.engine.workers import AbandonedError, Workers
from msdec.pipeline.decoding import Decode
from msdec.pipeline.executors.processes import CAN_FORK
from msdec.pipeline.items import CPU_CHUNK, DEVICE_CHUNK, Chunk
from msdec.pipeline.warming import warm_up
from msdec.service.config import Config
from msdec.service.metrics import Metrics
from msdec.service.processes import Processes

T = TypeVar("T")

_COSTS = {Method.HEURISTIC: 1, Method.FAST: 1, Method.MRF: 2, Method.NEURAL_LITE: 4, Method.NEURAL: 25}  # of a sample
_BRIEF = 1 << 22  # in those costs; some tens of milliseconds
_CPU_BATCH = 3 << 17  # samples; answers that leave in larger clumps let the queue run dry, and the CPU gains nothing
_MOST_PROCESSES = 8  # the event loop takes about a fifth as long over a small picture, so it cannot feed more
_UNBOUNDED = 1 << 30  # tasks; `Capacity` bounds them


@dataclass
class _Order:
    """Streams that one client waits for."""

    chunk: Chunk[bytes]
    has_left: Callable[[], bool]
    weight: int
    answer: Future[Chunk[bytes]] = field(default_factory=Future)
    came: float = field(default_factory=time.monotonic)


class Scheduler:
    """A free thread takes an order at once, along with any of its kind that queued up while all were busy.

    `may_fork` is for a process of our own, which has no other threads yet.
    """

    def __init__(self, config: Config, metrics: Metrics, may_fork: bool = False) -> None:
        self._metrics = metrics
        self.fleet = Fleet.named(config.device)
        self._long = Workers(config.threads, most_tasks=_UNBOUNDED)
        self.threads = self._long.threads
        brief_tasks = self.threads + 1  # some always wait for the GIL
        self._brief = Workers(self.threads, most_tasks=brief_tasks, urgent=True)
        memory = config.memory
        if memory and self.fleet.on_cpu:
            memory = max(memory // (3 * self.threads), 1)  # each task of either lane has a unit in hand
        self._requests = requests_by_method(
            list(Method), config.weights, config.params, max_pixels=config.max_pixels, memory=memory
        )
        for request in self._requests.values():
            self.fleet.check(request)
        self.chunk_weight = CPU_CHUNK if self.fleet.on_cpu else DEVICE_CHUNK
        self._batch_weight = _CPU_BATCH if self.fleet.on_cpu else DEVICE_CHUNK
        self._waiting: dict[tuple[Decode, Workers], deque[_Order]] = defaultdict(deque)
        self._lock = threading.Lock()
        self._orders_in_hand = 0
        self._processes = None
        if may_fork and CAN_FORK and self.fleet.on_cpu and self.threads > 1:
            self._processes = Processes(min(brief_tasks, _MOST_PROCESSES), self.fleet, self._warm_this_process)
        self.is_warm = False

    def warm(self) -> None:
        self._warm_this_process()
        if self._processes:
            self._processes.warm()
        self.is_warm = True

    def _warm_this_process(self) -> None:
        warm_up(self.fleet, self._requests.values())

    def request(self, method: Method, demosaic: bool, subimages: int | None = None, partial: bool = False) -> Request:
        return replace(self._requests[method], demosaic=demosaic, subimages=subimages, allow_partial=partial)

    async def call(self, cost: int, function: Callable[[], T]) -> T:
        """Any other work. `cost` is in samples, as `fast` decodes them."""
        return await asyncio.wrap_future(self._lane(cost).submit(function))

    def decode(self, stage: Decode, chunk: Chunk[bytes], has_left: Callable[[], bool]) -> asyncio.Future[Chunk[bytes]]:
        """The finished items; or once the client has left, `AbandonedError` within a unit of work."""
        order = _Order(chunk, has_left, sum(item.weight for item in chunk))
        lane = self._lane(order.weight * _COSTS[stage.request.method])
        with self._lock:
            self._waiting[stage, lane].append(order)
        lane.submit(self._serve, stage, lane)
        return asyncio.wrap_future(order.answer)

    def _lane(self, cost: int) -> Workers:
        """See Note [Two lanes]."""
        return self._brief if cost <= _BRIEF else self._long

    def _take(self, stage: Decode, lane: Workers) -> list[_Order]:
        orders: list[_Order] = []
        weight = 0
        with self._lock:
            queue = self._waiting[stage, lane]
            while queue and (not orders or weight + queue[0].weight <= self._batch_weight):
                order = queue.popleft()
                if not order.answer.set_running_or_notify_cancel():
                    continue
                if order.has_left():
                    order.answer.set_exception(AbandonedError())
                else:
                    orders.append(order)
                    weight += order.weight
            self._orders_in_hand += len(orders)
        return orders

    def _serve(self, stage: Decode, lane: Workers) -> None:
        if not (orders := self._take(stage, lane)):  # an earlier call took this order along
            return
        items = [item for order in orders for item in order.chunk]
        self._metrics.batch_size.observe(len(items))
        for order in orders:
            self._metrics.waiting.labels(stage.request.method).observe(time.monotonic() - order.came)
        try:
            finished = iter(self._to_files(stage, items, lane, lambda: all(it.has_left() for it in orders)))
        except Exception as error:  # abandoned, or the device's fault, or ours; no order may be left waiting
            for order in orders:
                order.answer.set_exception(error)
        else:
            for order in orders:
                order.answer.set_result([next(finished) for _ in order.chunk])
        finally:
            with self._lock:
                self._orders_in_hand -= len(orders)

    def _to_files(
        self, stage: Decode, chunk: Chunk[bytes], lane: Workers, is_abandoned: Callable[[], bool]
    ) -> Chunk[bytes]:
        """See Note [Two lanes]."""
        if self._processes and lane is self._brief and self._orders_in_hand > 1:
            finished = self._processes.to_files(stage, chunk)
            if is_abandoned():
                raise AbandonedError
            if finished is not None:
                return finished
        return stage.to_files(chunk, self.fleet, lane, is_abandoned)
