"""Getting requests from the event loop to the engines, fairly.

Note [Two lanes]
----------------
Brief work runs at once, beside whatever else is running, and the system shares the cores out. Long work takes turns,
one unit at a time; see `turns.py`. So a small request never waits behind a large one, and a stream of small ones can
slow a large one down but not stop it. On a GPU, both lanes take turns batch by batch.

Work that nobody waits for has threads of its own, on half the cores, and pauses between its units while requests are
in progress.

On the CPU, brief work goes to a worker process if the server is busy with anything else. A single request stays on its
thread, from where it can spread over the cores.
"""

import asyncio
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import torch

from msdec.engine.methods import Method
from msdec.engine.request import Request, requests_by_method
from msdec.engine.threads import THREAD_NAME, thread_count
from msdec.images.writing import Format
from msdec.jit.cache import stay_quiet
from msdec.pipeline.decoding import Decode
from msdec.pipeline.executors.processes import CAN_FORK, Processes
from msdec.pipeline.executors.window import finished_items
from msdec.pipeline.items import Chunk
from msdec.pipeline.warming import warm_up
from msdec.service.config import AbandonedError, Config
from msdec.service.log import logger
from msdec.service.metrics import Metrics
from msdec.service.turns import Turns
from msdec.service.workers import InWorkers

T = TypeVar("T")

_BRIEF = 1 << 22  # samples times `Method.cost`; some tens of milliseconds
_LONGEST_PAUSE = 0.25  # seconds; so background work still moves on a server that is never idle
_MOST_PROCESSES = 8  # the event loop takes about a fifth as long over a small picture, so it cannot feed more


@dataclass
class _Order:
    """Streams that one client waits for."""

    chunk: Chunk[bytes]
    has_left: Callable[[], bool]
    share: float  # of a batch
    answer: Future[Chunk[bytes]] = field(default_factory=Future)
    came: float = field(default_factory=time.monotonic)


class Scheduler:
    """Batches requests: a free thread takes the next order, and any others like it that are waiting.

    `may_fork` is for a process of our own, which has no other threads yet.
    """

    def __init__(self, config: Config, metrics: Metrics, may_fork: bool = False) -> None:
        self._metrics = metrics
        self._devices, self.threads = config.device, thread_count(config.threads)
        self.fleet = Decode(Request(), devices=config.device).fleet
        brief_tasks = self.threads + 1  # some always wait for the GIL
        self._brief, self._long = ThreadPoolExecutor(brief_tasks, THREAD_NAME), Turns(self.threads)
        self._background = ThreadPoolExecutor(max(self.threads // 2, 1), THREAD_NAME)
        self._is_idle = threading.Event()
        self._is_idle.set()
        self._requests_in_hand = 0  # only the event loop counts them
        memory = config.memory and self.fleet.memory_for_each(config.memory, 3 * self.threads)  # two lanes, and helpers
        self._requests = requests_by_method(
            list(Method),
            config.weights,
            config.params,
            max_pixels=config.max_pixels,
            memory=memory,
            sequence_weights=config.sequence_weights,
        )
        for request in self._requests.values():
            self.fleet.check(request)
        self._waiting: dict[tuple[Decode, bool], deque[_Order]] = defaultdict(deque)
        self._lock = threading.Lock()
        self._orders_in_hand = 0
        self._processes: Processes | None = None
        self._process_count = min(brief_tasks, _MOST_PROCESSES)
        if may_fork and CAN_FORK and self.fleet.survives_fork and self.threads > 1:
            self._processes = processes = Processes(self._warm_nursery)
            metrics.workers.set_function(lambda: self._checked(processes).alive)
            metrics.worker_deaths.set_function(lambda: self._checked(processes).deaths)
        self.is_warm = False

    @property
    def decoder(self) -> str:
        """The devices, and the kernels that run on them."""
        return self.fleet.describe(self._requests[Method.MRF])

    def warm(self) -> None:
        self._warm_this_process()
        if self._processes:
            self._processes.start(self._process_count)
            if self._processes.alive < self._process_count:
                logger.error("msdec: a worker process did not start; threads do its share")
        self.is_warm = True

    def status(self) -> dict[str, str]:
        """Describe the decoder and the workers, for `/healthz`."""
        if self._processes is None:
            return {"decoder": self.decoder}
        processes = self._checked(self._processes)
        return {
            "decoder": self.decoder,
            "workers": f"{processes.alive} of {self._process_count}; {processes.deaths} died",
        }

    @staticmethod
    def _checked(processes: Processes) -> Processes:
        processes.replace_dead()
        return processes

    def _warm_nursery(self) -> None:
        torch.set_num_threads(1)  # OpenMP would wait for ever on the parent's threads
        stay_quiet()
        self._warm_this_process()

    def _warm_this_process(self) -> None:
        warm_up(self.fleet, self._requests.values())

    def stage(
        self, method: Method, format: Format, demosaic: bool, subimages: int | None = None, partial: bool = False
    ) -> Decode:
        request = replace(self._requests[method], demosaic=demosaic, subimages=subimages, allow_partial=partial)
        return Decode(request, format, self._devices)

    async def call(self, cost: int, work: Callable[[Callable[[], None]], T], has_left: Callable[[], bool]) -> T:
        """Do any other work, which is given a function to call between its steps. `cost` is as for `Method.cost`."""

        def started() -> T:
            self._between_units(has_left)
            return work(lambda: self._between_units(has_left))

        return await self._awaited((self._brief if cost <= _BRIEF else self._long).submit(started))

    async def in_background(self, work: Callable[[Callable[[], object]], T]) -> T:
        """Do work that gives way to every request. It is given a function to call between its steps."""
        return await asyncio.wrap_future(self._background.submit(work, partial(self._is_idle.wait, _LONGEST_PAUSE)))

    def _awaited(self, future: Future[T]) -> asyncio.Future[T]:
        def count(change: int) -> None:
            self._requests_in_hand += change
            self._is_idle.clear() if self._requests_in_hand else self._is_idle.set()

        count(1)
        answer = asyncio.wrap_future(future)
        answer.add_done_callback(lambda _: count(-1))
        return answer

    def decode(self, stage: Decode, chunk: Chunk[bytes], has_left: Callable[[], bool]) -> asyncio.Future[Chunk[bytes]]:
        """Queue the items. Once the client has disconnected, the future gets `AbandonedError` within a unit of work."""
        order = _Order(chunk, has_left, sum(map(stage.share_of, chunk)))
        is_brief = sum(item.weight for item in chunk) * stage.request.method.cost <= _BRIEF
        with self._lock:
            self._waiting[stage, is_brief].append(order)
        (self._brief if is_brief else self._long).submit(self._serve, stage, is_brief)
        return self._awaited(order.answer)

    def _between_units(self, has_left: Callable[[], bool]) -> None:
        self._long.give_way()
        if has_left():
            raise AbandonedError

    def _take(self, stage: Decode, is_brief: bool) -> list[_Order]:
        orders: list[_Order] = []
        share = 0.0
        with self._lock:
            queue = self._waiting[stage, is_brief]
            while queue and (not orders or share + queue[0].share <= 1):
                order = queue.popleft()
                if not order.answer.set_running_or_notify_cancel():
                    continue
                if order.has_left():
                    order.answer.set_exception(AbandonedError())
                else:
                    orders.append(order)
                    share += order.share
            self._orders_in_hand += len(orders)
        return orders

    def _serve(self, stage: Decode, is_brief: bool) -> None:
        if not (orders := self._take(stage, is_brief)):  # an earlier call took this order along
            return
        items = [item for order in orders for item in order.chunk]
        self._metrics.batch_size.observe(len(items))
        for order in orders:
            self._metrics.waiting.labels(stage.request.method).observe(time.monotonic() - order.came)
        try:
            finished = iter(self._to_files(stage, items, is_brief, lambda: all(it.has_left() for it in orders)))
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
        self, stage: Decode, chunk: Chunk[bytes], is_brief: bool, has_left: Callable[[], bool]
    ) -> Chunk[bytes]:
        """See Note [Two lanes]."""

        def here(chunk: Chunk[bytes]) -> Chunk[bytes]:
            return stage(chunk, self.threads, lambda: self._between_units(has_left))

        if not (self._processes and is_brief and self._orders_in_hand > 1):
            return here(chunk)
        finished = list(finished_items(InWorkers(self._processes, here), stage, [chunk]))
        self._between_units(has_left)
        return finished
