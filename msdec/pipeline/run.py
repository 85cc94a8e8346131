"""A run: routes from inputs to outputs, and the one loop that takes a stage along them."""

import errno
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from itertools import groupby
from pathlib import Path

from msdec.engine.threads import thread_count
from msdec.errors import MsdecError, SettingsError, describe
from msdec.files.inputs import STANDARD, find_inputs
from msdec.files.network import Unreachable
from msdec.files.outputs import Output, Shape
from msdec.files.sinks import refuse_to_overwrite
from msdec.pipeline.account import Account, Note
from msdec.pipeline.deliver import deliver
from msdec.pipeline.executors import Executor, WorkerDiedError
from msdec.pipeline.executors.cluster import Cluster
from msdec.pipeline.executors.processes import CAN_FORK, ThreadsThenProcesses
from msdec.pipeline.executors.threads import Threads
from msdec.pipeline.executors.window import finished_items, in_order
from msdec.pipeline.items import Item
from msdec.pipeline.planning import Selection
from msdec.pipeline.routes import NAME, Route, shard_outputs
from msdec.pipeline.stages import Stage

_RESUME = "repeat the command with --resume to go on from here"


class Run:
    """One run from inputs to an output, or with `{name}`, to one for each. It raises at once if they clash.

    Args:
        also_read: Further files that the command reads, and so must not overwrite.
        single: Whether there will be exactly one result, if the inputs' kinds do not tell.
        sequence: The inputs are successive frames. It is the suffix of a file that can hold them all, or empty.
    """

    def __init__(
        self,
        inputs: Sequence[str | Path],
        output: str,
        resume: bool = False,
        report: Path | None = None,
        *,
        include: Sequence[str] | None = None,
        exclude: Sequence[str] | None = None,
        keep_times: bool = False,
        also_read: Sequence[Path | None] = (),
        single: bool | None = None,
        sequence: str | None = None,
    ) -> None:
        sources, selection = find_inputs(inputs), Selection(tuple(include or ()), tuple(exclude or ()))
        has_shards = NAME in output and single is None
        single = single if sequence is None else False
        self.single = not has_shards and len(sources) == 1 and sources[0].is_single if single is None else single
        outputs = (
            shard_outputs(sources, output, sequence) if has_shards else [Output.named(output, self.single, sequence)]
        )
        self._is_live = sequence is not None and any(source.is_pipe for source in sources)
        self.account = Account(report, has_bar=not self.single)
        self._routes = []
        for group, target in zip([[it] for it in sources] if has_shards else [sources], outputs, strict=True):
            target.refuse_to_overwrite(group)
            refuse_to_overwrite(target.path, also_read)
            if report and report.resolve() == target.path.resolve():
                raise SettingsError("--report and --output name the same file")
            skip = [target.path, report] if report else [target.path]
            self._routes.append(
                Route(group, target, has_shards, resume, keep_times, selection, skip, sequence is not None)
            )
        if report:
            refuse_to_overwrite(report, [*(it.path for it in sources), *also_read])
        if resume and output == "-":
            raise SettingsError("standard output cannot be resumed")
        if self.single and outputs[0].shape is Shape.FILE and not selection.allows(sources[0].path.name):
            raise SettingsError(f"--include and --exclude leave out {sources[0].label}, the only input")

    @property
    def file(self) -> Path | None:
        """The named file that will be written, if that is what OUT is; with `{name}`, the first of them."""
        output = self._routes[0].output
        return output.path if output.shape is Shape.FILE and output.path != STANDARD else None

    @property
    def status(self) -> int:
        codes = self.account.tally.codes
        return 2 if self.single and codes == {SettingsError.code} else int(bool(codes))

    def locally(self, stage: Stage, threads: int | None) -> None:
        count = thread_count(threads)
        with self._accounted(), ExitStack() as stack:
            executor: Executor = Threads(count)
            if stage.remembers or self._is_live:
                executor = Threads(1, lone_cores=count)
            elif CAN_FORK and count > 1 and stage.survives_fork:
                executor = stack.enter_context(closing(ThreadsThenProcesses(count)))
            convert(stage, self._unfinished(), executor, self.account.note, self.account.shows_progress)

    def on_ray(self, stage: Stage, device: str | None, address: str | None) -> None:
        """Send chunks to the workers; or whole shards, which then never pass through this process."""
        stage.for_cluster("cpu")  # which fails sooner than Ray starts
        with self._accounted(), closing(Cluster(address, device)) as cluster:
            stage, routes = stage.for_cluster(cluster.device), self._unfinished()
            if self._routes[0].is_shard:
                routes = self._delegated(stage, routes, cluster)
            convert(stage, routes, cluster, self.account.note, self.account.shows_progress)

    def of_items(self, items: Iterable[Item[bytes]]) -> None:
        """Deliver results that the command makes itself."""
        with self._accounted():
            deliver(items, self._routes[0], self.account.note)

    def _unfinished(self) -> Iterator[Route]:
        self.account.tally.outputs = len(self._routes)
        for route in self._routes:
            if route.is_finished:
                self.account.tally.skipped_outputs += 1
            else:
                yield route

    def _delegated(self, stage: Stage, routes: Iterable[Route], cluster: Cluster) -> Iterator[Route]:
        """Run each route in a task. Those whose workers died are left to be tried again, a chunk at a time."""
        again = []
        tasks = in_order(cluster, partial(_convert_apart, stage), map(Route.absolute, routes))
        for number, (route, future) in enumerate(tasks):
            try:
                notes = future.result()
            except WorkerDiedError:
                again.append(route)
                continue
            except (MsdecError, OSError) as error:  # a shard that fails does not stop the others
                notes = [failed := Item[bytes](route.inputs[0].label)]
                failed.fail(MsdecError(f"its shard was not finished ({describe(error)}); --resume tries it again"))
            for note in notes:
                if isinstance(note, Item):
                    note.route = number
                self.account.note(note)
        yield from again

    @contextmanager
    def _accounted(self) -> Iterator[None]:
        can_resume = not (self.single or self._is_live) and self._routes[0].output.path != STANDARD
        try:
            with self.account:
                yield
        except KeyboardInterrupt:
            if can_resume:
                self.account.note(f"what is finished is kept; {_RESUME}")
            raise
        except OSError as error:
            is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            if can_resume and (is_full or isinstance(error, Unreachable)):
                raise MsdecError(f"{describe(error)}; {'make room, and ' * is_full}{_RESUME}") from error
            raise


def convert(
    stage: Stage, routes: Iterable[Route], executor: Executor, tell: Callable[[Note], object], measures: bool = False
) -> None:
    """Take the stage along the routes. All their items make one stream, so the workers never run dry between two."""
    begun: deque[tuple[int, Route]] = deque()

    def items() -> Iterator[Item[bytes]]:
        for number, route in enumerate(routes):
            begun.append((number, route))
            for item in route.items(stage, measures):
                item.route = number
                yield item

    try:
        with closing(finished_items(executor, stage, stage.chunks(items()))) as finished:
            for number, own in groupby(finished, lambda item: item.route):
                while begun[0][0] < number:  # a route without members
                    deliver((), begun.popleft()[1], tell)
                deliver(own, begun.popleft()[1], tell)
        while begun:
            deliver((), begun.popleft()[1], tell)
    finally:
        for _, route in begun:
            route.close(publish=False)


def _convert_apart(stage: Stage, route: Route, cores: int) -> list[Note]:
    notes: list[Note] = []
    convert(stage, [route], Threads(cores), notes.append)
    return notes
