"""The end of the pipeline: results go to the sink in order, and are accounted for."""

import json
import sys
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import IO

from tqdm import tqdm

from msdec.errors import ArchiveError
from msdec.files.names import name_key, sample_of
from msdec.files.sinks import Sink
from msdec.pipeline.items import Item, Status


@dataclass
class Tally:
    """What a run has done so far. The bytes are those of the members whose stage gives `input_bytes`."""

    statuses: Counter[Status] = field(default_factory=Counter)
    codes: set[str] = field(default_factory=set)
    hints: set[str] = field(default_factory=set)
    pixels: int = 0
    bytes_before: int = 0
    bytes_after: int = 0
    began: float = field(default_factory=time.monotonic)

    @property
    def seconds(self) -> float:
        return max(time.monotonic() - self.began, 1e-6)

    def __str__(self) -> str:
        images, seconds = self.statuses[Status.CONVERTED], self.seconds
        others = "".join(f", {count} {status}" for status in list(Status)[1:] if (count := self.statuses[status]))
        rates = f"{images / seconds:.1f} images/s, {self.pixels / seconds / 1e6:.1f} MP/s"
        return f"{images} image{'s' * (images != 1)}{others} in {seconds:.1f} s ({rates})"


class _Names:
    """The output names that are taken."""

    def __init__(self, sink: Sink) -> None:
        self._sink = sink
        self._exact: set[int] = set()
        self._folded: set[int] = set()  # only of the names that folding changes

    def take(self, name: str) -> None:
        """Raises if the name is one with an earlier one."""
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


def deliver(
    items: Iterable[Item[bytes]],
    sink: Sink,
    report: IO[str] | None = None,
    total: int | None = None,
    keep_times: bool = False,
) -> Tally:
    """Write every item, naming each failure on standard error. Only a fault of the sink as a whole raises."""
    tally, names = Tally(), _Names(sink)
    publish = False
    try:
        with tqdm(total=total, unit=" images", disable=total == 1 or None, leave=False) as bar:
            for item in items:
                _write(item, sink, names, keep_times)
                _account(item, tally)
                if report and (item.is_input or item.error):
                    print(json.dumps(report_line(item)), file=report, flush=True)
                if item.is_input and not bar.disable:
                    bar.set_postfix_str(f"{tally.pixels / tally.seconds / 1e6:.1f} MP/s", refresh=False)
                    bar.update()
        # If everything failed, an earlier archive of that name is worth more than an empty one.
        publish = set(tally.statuses) != {Status.FAILED}
    finally:
        sink.close(publish=publish)
    return tally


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


def _account(item: Item[bytes], tally: Tally) -> None:
    tally.statuses[item.status] += 1
    for note in item.notes:
        tqdm.write(f"msdec: {item.origin}: warning: {note}", sys.stderr)
    for hint in item.hints:
        if hint not in tally.hints:
            tally.hints.add(hint)
            tqdm.write(f"msdec: {hint}", sys.stderr)
    if item.error:
        tally.codes.add(item.error.code)
        is_named = str(item.error).startswith((f"{item.origin}:", f"{item.origin}/"))
        tqdm.write(f"msdec: {item.error if is_named else item.error.about(item.origin)}", sys.stderr)
        return
    tally.pixels += item.facts.get("width", 0) * item.facts.get("height", 0)
    if "input_bytes" in item.facts:
        tally.bytes_before += item.facts["input_bytes"]
        tally.bytes_after += item.facts["bytes"]


def report_line(item: Item[bytes]) -> dict[str, object]:
    """`docs/cli.md` lists the fields."""
    line: dict[str, object] = {"input": item.origin, "status": item.status}
    if item.error:
        line |= {"code": item.error.code, "error": str(item.error)}
        if item.name is not None:
            line["sample"] = sample_of(item.name)[0]
    else:
        line |= {"output": item.name, **item.facts}
    if item.notes:
        line["warnings"] = item.notes
    return line
