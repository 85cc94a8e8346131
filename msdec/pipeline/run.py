"""Running a stage over every route, on the executor that suits the machine."""

import errno
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from itertools import chain, groupby
from pathlib import Path
from typing import TypeVar

from msdec.engine.threads import thread_count
from msdec.errors import MsdecError, SettingsError, describe
from msdec.files.inputs import STANDARD
from msdec.files.network import Unreachable
from msdec.files.outputs import Shape
from msdec.files.sinks import Ending
from msdec.pipeline.account import Account, Note
from msdec.pipeline.deliver import deliver
from msdec.pipeline.executors import Executor, WorkerDiedError
from msdec.pipeline.executors.cluster import Cluster
from msdec.pipeline.executors.crew import Crew
from msdec.pipeline.executors.processes import CAN_FORK
from msdec.pipeline.executors.threads import Threads
from msdec.pipeline.executors.window import finished_items, in_order
from msdec.pipeline.items import Item, with_sidecars
from msdec.pipeline.itinerary import Itinerary, RunOptions
from msdec.pipeline.routes import Route
from msdec.pipeline.signals import Terminated, deferred_stop, stop_for, stopping_on_sigterm
from msdec.pipeline.stages import Stage

S = TypeVar("S", bound=Stage)

_RESUME = "repeat the command with --resume to continue from here"


class Run:
    """One run from inputs to an output, or to shards. It raises at once if they clash."""

    def __init__(self, inputs: Sequence[str | Path], output: str, options: RunOptions) -> None:
        self._itinerary = Itinerary(inputs, output, options)
        self.single = self._itinerary.is_single
        self.account = Account(options.report, has_bar=not self.single)

    @property
    def file(self) -> Path | None:
        """The named file that will be written, if that is what OUT is; with `{name}`, the first of them."""
        output = self._itinerary.first.output
        return output.path if output.shape is Shape.FILE and output.path != STANDARD else None

    @property
    def status(self) -> int:
        codes = self.account.tally.codes
        return 2 if self.single and codes == {SettingsError.code} else int(bool(codes))

    def locally(self, stage: Stage, threads: int | None) -> None:
        cores = thread_count(threads)
        if self._itinerary.first.output.is_live:  # see Note [Live inputs]
            with self._started(stage) as routes, deferred_stop(self._itinerary.stop_inputs) as signals:
                convert(stage, routes, Threads(1, lone_cores=cores), self.account.note)
                if signals:
                    stop_for(signals[0])
            return
        if stage.remembers:
            self.on(Threads(1, lone_cores=cores), stage)
            return
        with local_executor(stage, cores) as (executor, stage):
            self.on(executor, stage)

    def on(self, executor: Executor, stage: Stage) -> None:
        with self._started(stage) as routes:
            if isinstance(executor, Crew) and executor.plan.on_gpus and self._itinerary.is_by_name:
                routes = self._by_whole_shards(stage, deque(routes), executor)
            convert(stage, routes, executor, self.account.note, self.account.shows_progress)

    def on_ray(self, stage: Stage, device: str | None, address: str | None) -> None:
        """Send chunks to the workers; or with `{name}` whole shards, which then never pass through this process."""
        stage.for_cluster("cpu")  # which fails sooner than Ray starts
        with stopping_on_sigterm(), closing(Cluster(address, device, self.account.note)) as cluster:
            stage = stage.for_cluster(cluster.device)
            with self._started(stage) as routes:
                if self._itinerary.is_by_name:
                    routes = self._delegated(stage, routes, cluster)
                convert(stage, routes, cluster, self.account.note, self.account.shows_progress)

    def of_items(self, items: Iterable[Item[bytes]]) -> None:
        """Deliver results that the command makes itself."""
        with self._started(None) as routes:
            for route in routes:
                deliver(items, route, self.account.note)

    def _by_whole_shards(self, stage: Stage, routes: deque[Route], crew: Crew) -> Iterator[Route]:
        """Once the workers have started, give each an equal number of whole shards. Return the other routes."""

        def until_up() -> Iterator[Route]:
            while routes and not crew.is_up:
                yield routes.popleft()

        convert(stage, until_up(), crew, self.account.note, self.account.shows_progress)
        has_shards = all(route.output.shape is not Shape.FILE for route in routes)  # single files must share batches
        shards = [routes.popleft() for _ in range(len(routes) // crew.width * crew.width if has_shards else 0)]
        return chain(self._delegated(stage, shards, crew), routes)

    def _delegated(self, stage: Stage, routes: Iterable[Route], executor: Executor) -> Iterator[Route]:
        """Run each route in a task. Those whose workers died are left to be tried again, a chunk at a time."""
        again = []
        for route, future in in_order(executor, partial(_convert_apart, stage), map(Route.absolute, routes)):
            try:
                notes = future.result()
            except WorkerDiedError:
                again.append(route)
                continue
            except (MsdecError, OSError) as error:  # a shard that fails does not stop the others
                fault = MsdecError(f"its shard was not finished ({describe(error)}); --resume tries it again")
                notes = [Item.failure(route.inputs[0].label, fault)]
            for note in notes:
                self.account.note(note)
        yield from again

    @contextmanager
    def _started(self, stage: Stage | None) -> Iterator[Iterator[Route]]:
        """Yield the routes that are left to do. If the run is cut short, say how to resume."""
        can_resume = self._itinerary.can_resume
        try:
            with stopping_on_sigterm(), ExitStack() as stack:
                yield self._itinerary.start(stage.inputs if stage else None, self.account, stack)
        except (KeyboardInterrupt, Terminated):
            if can_resume:
                self.account.note(f"what is finished is kept; {_RESUME}")
            raise
        except OSError as error:
            is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            if can_resume and (is_full or isinstance(error, Unreachable)):
                remedy = "make room" if is_full else "fix that"
                raise MsdecError(f"{describe(error)}; {remedy}, and {_RESUME}") from error
            raise


@contextmanager
def local_executor(stage: S, cores: int) -> Iterator[tuple[Executor, S]]:
    """Yield the executor that makes the best use of `cores` local cores, and the stage to run on it."""
    if CAN_FORK and cores > 1 and (shared := stage.for_crew(cores)):
        stage, plan = shared
        with closing(Crew(plan, cores)) as crew:
            yield crew, stage
    else:
        yield Threads(cores), stage


def convert(
    stage: Stage, routes: Iterable[Route], executor: Executor, tell: Callable[[Note], object], measures: bool = False
) -> None:
    """Run the stage over the routes. Their items form one stream, so workers do not idle between routes."""
    begun: deque[tuple[int, Route]] = deque()

    def items() -> Iterator[Item[bytes]]:
        for number, route in enumerate(routes):
            begun.append((number, route))
            for item in route.items(stage, measures):
                item.route = number
                yield item

    try:
        with closing(finished_items(executor, stage, stage.chunks(items()), stage.room_of)) as finished:
            for number, own in groupby(finished, lambda item: item.route):
                while begun[0][0] < number:  # a route without members
                    deliver((), begun.popleft()[1], tell)
                deliver(with_sidecars(own), begun.popleft()[1], tell)
        while begun:
            deliver((), begun.popleft()[1], tell)
    finally:
        for _, route in begun:
            route.close(Ending.KEEP)


def _convert_apart(stage: Stage, route: Route, cores: int) -> list[Note]:
    notes: list[Note] = []
    convert(stage, [route], Threads(cores), notes.append)
    return notes
