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
from msdec.files.sinks import Sink, name_key
from msdec.pipeline.items import Item, Status


@dataclass
class Tally:
    """What a run has done so far."""

    statuses: Counter[Status] = field(default_factory=Counter)
    codes: set[str] = field(default_factory=set)
    pixels: int = 0
    began: float = field(default_factory=time.monotonic)

    @property
    def seconds(self) -> float:
        return max(time.monotonic() - self.began, 1e-6)

    def __str__(self) -> str:
        images, seconds = self.statuses[Status.CONVERTED], self.seconds
        others = "".join(f", {count} {status}" for status in list(Status)[1:] if (count := self.statuses[status]))
        rates = f"{images / seconds:.1f} images/s, {self.pixels / seconds / 1e6:.1f} MP/s"
        return f"{images} image{'s' * (images != 1)}{others} in {seconds:.1f} s ({rates})"


def deliver(items: Iterable[Item], sink: Sink, report: IO[str] | None = None, total: int | None = None) -> Tally:
    """Write every item, naming each failure on standard error. Only a fault of the sink as a whole raises."""
    tally, publish = Tally(), False
    taken: set[int] = set()
    try:
        with tqdm(total=total, unit=" images", disable=total == 1 or None, leave=False) as bar:
            for item in items:
                _write(item, sink, taken)
                _account(item, tally, report)
                if item.is_input and not bar.disable:
                    bar.set_postfix_str(f"{tally.pixels / tally.seconds / 1e6:.1f} MP/s", refresh=False)
                    bar.update()
        # If everything failed, an earlier archive of that name is worth more than an empty one.
        publish = set(tally.statuses) != {Status.FAILED}
    finally:
        sink.close(publish=publish)
    return tally


def _write(item: Item, sink: Sink, taken: set[int]) -> None:
    if item.name is None:
        return
    with item.isolated():
        if (key := name_key(item.name)) in taken and not item.error:
            raise ArchiveError(f"an earlier input also has the output name {item.name}; rename one of them")
        taken.add(key)
        if item.status in (Status.CONVERTED, Status.COPIED):
            sink.write(item.name, item.content)
            item.facts["bytes"], item.content = len(item.content), None


def _account(item: Item, tally: Tally, report: IO[str] | None) -> None:
    tally.statuses[item.status] += 1
    for note in item.notes:
        tqdm.write(f"msdec: {item.origin}: warning: {note}", sys.stderr)
    if item.error:
        tally.codes.add(item.error.code)
        is_named = str(item.error).startswith((f"{item.origin}:", f"{item.origin}/"))
        tqdm.write(f"msdec: {item.error if is_named else item.error.about(item.origin)}", sys.stderr)
    else:
        tally.pixels += item.facts.get("width", 0) * item.facts.get("height", 0)
    if report and (item.is_input or item.error):
        outcome = (
            {"code": item.error.code, "error": str(item.error)} if item.error else {"output": item.name, **item.facts}
        )
        line = {
            "input": item.origin,
            "status": item.status,
            **outcome,
            **({"warnings": item.notes} if item.notes else {}),
        }
        print(json.dumps(line), file=report, flush=True)
