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


def deliver(items: Iterable[Item[bytes]], route: Route, tell: Callable[[Note], object]) -> None:
    """Write every item, and close the route. Only a fault of the output as a whole raises."""
    sink, output, ending = route.open(), route.output, Ending.KEEP
    errors: set[type] = set()
    has_result = has_stale_file = False
    try:
        with closing(_written(_with_free_names(items, sink), sink, route)) as written:
            for item in written:
                item.shard = route.shard
                tell(item)
                if item.error:
                    errors.add(type(item.error))
                    has_stale_file = has_stale_file or _has_file(output, item.name)
                else:
                    has_result = True
        fault = next((it for it in _HOLDS_BACK if it in errors), None)
        if fault and (shortfall := _shortfall(route, fault)):
            tell(f"{output.label} {shortfall}; {_ADVICE}")
        elif (has_result or not errors) and fault is not ChangedInputError:  # if all failed, keep an old archive
            ending = Ending.PUBLISH
    finally:
        if ChangedInputError in errors:  # what came of its earlier bytes must not be resumed
            ending = Ending.DISCARD
            for void in (*route.earlier, output):
                void.set_out_to_replace()
        route.close(ending)
    if ending is Ending.PUBLISH and (output.shape is not Shape.FOLDER or not (fault or has_stale_file)):
        output.has_been_replaced()


def _shortfall(route: Route, fault: type[MsdecError]) -> str | None:
    """Say what is wrong with the output, if the fault leaves it unfinished.

    A truncated input still gives an archive, unless that is a shard or would replace an existing one.
    """
    output, is_unreachable = route.output, issubclass(fault, UnreachableError)
    if output.is_live or output.location == "-" or output.shape is Shape.FILE:
        return None
    if output.shape is Shape.FOLDER:
        return "lacks what could not be read" if is_unreachable else None
    if is_unreachable or route.shard is not None or output.may_exist():
        return f"was not written, since {_HOLDS_BACK[fault]}"
    return None


def _has_file(output: Output, name: str | None) -> bool:
    """Say whether the output is a folder that has a file of this name."""
    if name is None or output.shape is not Shape.FOLDER:
        return False
    try:
        return marks.facts_of(output.within(name)) is not None
    except OSError:  # such as for a name that no object can have
        return False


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
