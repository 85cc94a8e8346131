"""The end of the pipeline: results go to the sink in order, and are accounted for."""

from collections.abc import Callable, Iterable

from msdec.errors import ArchiveError, CutInputError, UnreachableError
from msdec.files.names import name_key
from msdec.files.outputs import Shape
from msdec.files.sinks import Sink
from msdec.pipeline.account import Note
from msdec.pipeline.items import Item, Status
from msdec.pipeline.routes import Route

_ADVICE = "once that is mended, repeat the command with --resume"


class _Names:
    """The output names that are taken."""

    def __init__(self, sink: Sink) -> None:
        self._sink = sink
        self._exact: set[int] = set()
        self._folded: set[int] = set()  # only of the names that folding changes

    def take(self, name: str) -> None:
        """Raise if the name collides with an earlier output's."""
        folded = name.casefold()
        key = name_key(name)
        folded_key = key if folded == name else name_key(folded)
        if key in self._exact:
            raise ArchiveError(f"an earlier input also has the output name {name}; rename one of them")
        if (folded_key in self._exact or folded_key in self._folded) and self._sink.ignores_case():
            raise ArchiveError(
                f"an earlier output differs from {name} only in case, which this file system ignores; "
                "rename one of them, or write to a .tar"
            )
        self._exact.add(key)
        if folded != name:
            self._folded.add(folded_key)


def deliver(items: Iterable[Item[bytes]], route: Route, tell: Callable[[Note], object]) -> None:
    """Write every item, and close the route. Only a fault of the output as a whole raises."""
    sink, output = route.open(), route.output
    names, statuses, faults = _Names(sink), set(), set()
    publish = False
    try:
        for item in items:
            _write(item, sink, names, route.keep_times)
            tell(item)
            statuses.add(item.status)
            faults.add(type(item.error))
        # If everything failed, an earlier archive of that name is worth more than an empty one.
        publish = statuses != {Status.FAILED}
        if output.shape is Shape.ARCHIVE and output.location != "-" and faults & {CutInputError, UnreachableError}:
            # What is left of a cut input is still worth having, except as a shard or in place of a whole archive.
            publish = publish and not (route.is_shard or UnreachableError in faults or output.is_whole())
            if not publish:
                tell(f"{output.label} was not written, since an input was not read to its end; {_ADVICE}")
        elif UnreachableError in faults and output.shape is Shape.FOLDER:
            tell(f"{output.label} lacks what could not be read; {_ADVICE}")
    finally:
        route.close(publish=publish)


def _write(item: Item[bytes], sink: Sink, names: _Names, keep_times: bool) -> None:
    if item.name is None:
        return
    earlier_error = item.error
    with item.isolated():
        names.take(item.name)
        data = item.verbatim if item.content is None else item.content
        if data is not None:
            sink.write(item.name, data, item.modified if keep_times else None)
            item.facts["bytes"] = len(data)
            item.content = item.verbatim = None
        elif item.status is Status.SKIPPED:
            sink.keep(item.name)
    item.error = earlier_error or item.error
