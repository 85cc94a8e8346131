"""The end of the pipeline: writing results to the sink in order, and reporting them."""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing

from msdec.errors import ArchiveError, ChangedInputError, CutInputError, MsdecError, NoMemoryError, UnreachableError
from msdec.files import marks, remote
from msdec.files.names import name_key
from msdec.files.outputs import Output, Shape
from msdec.files.sinks import Ending, Sink
from msdec.pipeline.account import Note
from msdec.pipeline.executors.threads import TRANSFERS
from msdec.pipeline.executors.window import in_order
from msdec.pipeline.items import Item, Status, share_of_room
from msdec.pipeline.routes import Route

_ADVICE = "once that is fixed, repeat the command with --resume"
# Faults that are no member's own, from the gravest on, and why each holds an archive back.
_HOLDS_BACK = {
    ChangedInputError: "an input changed while it was being read",
    UnreachableError: "an input was not read to its end",
    CutInputError: "an input was not read to its end",
    NoMemoryError: "memory ran out",
}


def _with_free_names(items: Iterable[Item[bytes]], sink: Sink) -> Iterator[Item[bytes]]:
    """Fail each item whose name collides with an earlier one's."""
    exact: set[int] = set()
    folded: set[int] = set()  # only of the names that folding changes

    def take(name: str) -> None:
        key = name_key(name)
        folded_key = key if name.casefold() == name else name_key(name.casefold())
        if key in exact:
            raise ArchiveError(f"an earlier input also has the output name {name}; rename one of them")
        if (folded_key in exact or folded_key in folded) and sink.ignores_case():
            raise ArchiveError(
                f"an earlier output differs from {name} only in case, which this file system ignores; "
                "rename one of them, or write to a .tar"
            )
        exact.add(key)
        if folded_key != key:
            folded.add(folded_key)

    for item in items:
        try:
            if item.name is not None:
                take(item.name)
        except ArchiveError as error:
            item.fail(item.error or error)
        yield item


class _Outcome:
    """Collects a route's errors, which decide whether its output is published."""

    def __init__(self, route: Route) -> None:
        self._route = route
        self._statuses: set[Status] = set()
        self._faults: set[type] = set()
        self._leaves_earlier_file = False

    def note(self, item: Item[bytes]) -> None:
        self._statuses.add(item.status)
        self._faults.add(type(item.error))
        output = self._route.output
        if item.error and output.shape is Shape.FOLDER and not self._leaves_earlier_file:
            self._leaves_earlier_file = item.name is not None and _has_file(output, item.name)

    @property
    def fault(self) -> type[MsdecError] | None:
        return next((it for it in _HOLDS_BACK if it in self._faults), None)

    def is_held_back(self) -> bool:
        """A truncated input still gives an output, unless that is a shard or would replace an existing one."""
        output = self._route.output
        is_one_file = output.shape in (Shape.ARCHIVE, Shape.JOINED) and output.location != "-"
        if self.fault is None or not is_one_file or output.is_live:
            return False
        return self._route.shard is not None or issubclass(self.fault, UnreachableError) or output.may_exist()

    @property
    def lacks_unread_files(self) -> bool:
        output = self._route.output
        return (
            self.fault in (ChangedInputError, UnreachableError) and output.shape is Shape.FOLDER and not output.is_live
        )

    @property
    def is_empty(self) -> bool:
        """Say whether every item failed. An existing archive is then kept."""
        return self._statuses == {Status.FAILED}

    @property
    def replaces_all(self) -> bool:
        return self._route.output.shape is not Shape.FOLDER or not (self.fault or self._leaves_earlier_file)


def _has_file(folder: Output, name: str) -> bool:
    try:
        return marks.facts_of(folder.within(name)) is not None
    except OSError:  # such as for a name that no object can have
        return False


def deliver(items: Iterable[Item[bytes]], route: Route, tell: Callable[[Note], object]) -> None:
    """Write every item, and close the route. Only a fault of the output as a whole raises."""
    sink, output, outcome, ending = route.open(), route.output, _Outcome(route), Ending.KEEP
    try:
        with closing(_written(_with_free_names(items, sink), sink, route)) as written:
            for item in written:
                item.shard = route.shard
                tell(item)
                outcome.note(item)
        if outcome.fault and outcome.is_held_back():
            tell(f"{output.label} was not written, since {_HOLDS_BACK[outcome.fault]}; {_ADVICE}")
        elif outcome.lacks_unread_files:
            tell(f"{output.label} lacks what could not be read; {_ADVICE}")
        elif not outcome.is_empty and outcome.fault is not ChangedInputError:
            ending = Ending.PUBLISH
    finally:
        if outcome.fault is ChangedInputError:  # what came of its earlier bytes must not be resumed
            ending = Ending.DISCARD
            for void in (*route.earlier, output):
                void.set_out_to_replace()
        route.close(ending)
    if ending is Ending.PUBLISH and outcome.replaces_all:
        output.has_been_replaced()


def _written(items: Iterable[Item[bytes]], sink: Sink, route: Route) -> Generator[Item[bytes], None, None]:
    """Yield each item once it is written. Uploads to a folder overlap."""
    if not (remote.overlaps(route.output.location) and route.output.shape is Shape.FOLDER):
        for item in items:
            _write(item, sink, route.keep_times)
            yield item
        return
    uploads = in_order(TRANSFERS, lambda item, _: _write(item, sink, False), items, lambda it: share_of_room([it]))
    with closing(uploads):
        for item, upload in uploads:
            upload.result()
            yield item


def _write(item: Item[bytes], sink: Sink, keep_times: bool) -> None:
    if item.name is None:
        return
    with item.isolated():
        data = item.verbatim if item.content is None else item.content
        if data is not None:
            sink.write(item.name, data, item.modified if keep_times else None)
            item.facts["bytes"] = len(data)
            item.content = item.verbatim = None
        elif item.status is Status.SKIPPED:
            sink.keep(item.name)
