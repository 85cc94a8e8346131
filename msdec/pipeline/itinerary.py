"""Turning a command's arguments into routes, and the checks and set-up before the first one runs."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from msdec.errors import ArchiveError, SettingsError
from msdec.files import remote
from msdec.files.inputs import STANDARD, find_inputs
from msdec.files.outputs import Output, Shape
from msdec.files.sinks import Ending, refuse_to_overwrite
from msdec.pipeline.account import Account
from msdec.pipeline.executors.threads import TRANSFERS, Threads
from msdec.pipeline.executors.window import in_order
from msdec.pipeline.items import Item
from msdec.pipeline.labels import Classes, class_list_for
from msdec.pipeline.planning import Conversion, Selection
from msdec.pipeline.report import earlier_failures
from msdec.pipeline.routes import NAME, Route, keep_apart, routes_by_name
from msdec.pipeline.shards import NUMBER, Numbering, Sharding, kept_from_shards


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """The flags that the converting commands share.

    Attributes:
        classes: Where a list of classes is, for `labels` to follow.
        also_read: Further files that the command reads, and so must not overwrite.
        single: Whether there will be exactly one result, if the inputs' kinds do not tell.
        sequence: The inputs are successive frames. It is the suffix of a file that can hold them all, or empty.
    """

    resume: bool = False
    report: Path | None = None
    include: Sequence[str] | None = None
    exclude: Sequence[str] | None = None
    keep_times: bool = False
    shard_size: int | None = None
    labels: bool = False
    classes: str | None = None
    also_read: Sequence[Path | None] = ()
    single: bool | None = None
    sequence: str | None = None


class Itinerary:
    """A run's routes. Creating it writes nothing, and raises if the arguments conflict.

    Attributes:
        first: The first route. With `--shard-size`, it stands for all.
    """

    def __init__(self, inputs: Sequence[str | Path], output: str, options: RunOptions) -> None:
        sequence, self._options = options.sequence, options
        sources = find_inputs(inputs, are_frames=sequence is not None)
        self._numbering = numbering = Numbering(output) if options.shard_size else None
        self.is_by_name = NAME in output and options.single is None
        if (numbering or options.labels) and (sequence is not None or self.is_by_name):
            raise SettingsError(f"--shard-size and --labels cannot be combined with --sequence or {NAME}")
        if options.resume and output == "-":
            raise SettingsError("standard output cannot be resumed")
        has_many = self.is_by_name or numbering or options.labels or sequence is not None
        self.is_single = options.single or (
            options.single is None and not has_many and len(sources) == 1 and sources[0].is_single
        )

        selection = Selection(tuple(options.include or ()), tuple(options.exclude or ()))
        target = numbering.output(0) if numbering else Output.named(output, self.is_single or self.is_by_name, sequence)
        if any(source.is_live for source in sources):
            target = replace(target, is_live=True)
        elif not (numbering or self.is_by_name):
            target = target.resumable(sources, self.is_single)
        whole = Route(sources, target, None, options.resume, options.keep_times, selection)
        whole.is_sequence = sequence is not None
        self._routes = routes_by_name(whole, output, sequence) if self.is_by_name else [whole]
        self._class_list = class_list_for(target, numbering.prefix if numbering else None) if options.labels else None
        self._refuse_clashes()
        if target.is_live and not options.resume and target.shape is not Shape.FOLDER and target.may_exist():
            raise SettingsError(
                f"{target.label} exists, and a recording is never replaced; add --resume to continue after its frames, "
                "or choose another output"
            )
        if numbering:
            self._routes = [kept_from_shards(whole, numbering)]
        self.first = self._routes[0]
        if self.is_single and target.shape is Shape.FILE and not selection.allows(sources[0].path.name):
            raise SettingsError(f"--include and --exclude leave out {sources[0].label}, the only input")

    @property
    def can_resume(self) -> bool:
        return not (self.is_single or self.first.output.is_live or self.first.output.path == STANDARD)

    def stop_inputs(self) -> bool:
        """End the live inputs after what has been read of them. Returns False unless that will end the run soon."""
        return self.first.inputs[-1].stop()

    def _refuse_clashes(self) -> None:
        report, also_read = self._options.report, self._options.also_read
        keep_apart(self._routes, filter(None, [report, self._class_list.location if self._class_list else None]))
        for route in self._routes:
            refuse_to_overwrite(route.output.path, also_read)
            if report and report.resolve() == route.output.path.resolve():
                raise SettingsError("--report and --output name the same file")
        if report:
            refuse_to_overwrite(report, [*(Path(it) for route in self._routes for it in route.protected), *also_read])

    def start(self, conversion: Conversion | None, account: Account, stack: ExitStack) -> Iterator[Route]:
        """Do what comes before any work, open the account, and return the routes that are left to do."""
        routes, options, listing = self._routes, self._options, b""
        if self.first.output.is_remote:
            remote.check_bucket(self.first.output.location)
        stack.enter_context(account.reserved())
        if self._class_list and conversion:
            classes = Classes(self.first, conversion, options.classes, stack, account.note)
            routes, listing = [classes.route(self._class_list, account.note)], classes.listing()
        faults = {route: fault for route in routes if (fault := _fault_in_name(route.output))}
        routes = [route for route in routes if route not in faults]

        sharding = None
        if routes and self._numbering and options.shard_size:
            sharding = Sharding(routes[0], self._numbering, options.shard_size)
            _set_out(sharding.earlier_routes())  # only their samples will tell which are finished
            routes = []
        elif routes and not self.is_by_name:
            routes[0].open()  # first, so that a run which is refused disturbs nothing
            stack.callback(routes[0].close, Ending.KEEP)
        left, finished = _set_out(routes)

        stack.enter_context(account.opened(earlier_failures(options.report, finished) if options.report else []))
        account.tally.skipped_outputs = len(finished)
        for route, fault in faults.items():
            account.note(Item.failure(route.inputs[0].label, fault))
        if self._class_list:
            self._class_list.open(inputs=self.first.protected).write("", listing)
        if sharding:
            return sharding.routes(account)
        if not (self.is_by_name or self._numbering) and NUMBER.search(self.first.output.path.name):
            account.note(f"warning: {self.first.output.label} is one output; --shard-size would number several")
        for number, route in enumerate(left):
            route.span = number / len(left), 1 / len(left)
        return iter(left)


def _set_out(routes: list[Route]) -> tuple[list[Route], list[Route]]:
    """Mark what is to be replaced. Return the routes that are left to do, and those that are finished."""
    executor = TRANSFERS if routes and remote.overlaps(routes[0].output.location) else Threads(1)
    is_left = {route: done.result() for route, done in in_order(executor, lambda it, _: it.set_out(), routes)}
    return [it for it in routes if is_left[it]], [it for it in routes if not is_left[it]]


def _fault_in_name(output: Output) -> ArchiveError | None:
    try:
        if output.is_remote:
            remote.check_name(output.location)
    except ArchiveError as error:
        return error
    return None
