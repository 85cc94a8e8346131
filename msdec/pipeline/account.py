"""What a run tells its user: warnings and errors, the report, the progress bar and the summary."""

import json
import sys
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

from tqdm import tqdm

from msdec.files.names import sample_of
from msdec.pipeline.items import Item, Status

_HINT_AFTER = 1 << 28  # samples; about a thousand small photographs
REPACK_HINT = "the CPU's entropy decoding is holding the GPU back; after `msdec repack`, the GPU does that too"


@dataclass
class Tally:
    """What a run has done so far.

    Attributes:
        sums: Of "pixels"; of the "bytes" written for them; of the "input_bytes" and "output_bytes" of the members whose
            stage gives the former; and of the samples that are "repackable".
        skipped_outputs: Shards that an earlier run finished.
    """

    statuses: Counter[Status] = field(default_factory=Counter)
    sums: Counter[str] = field(default_factory=Counter)
    codes: set[str] = field(default_factory=set)
    hints: set[str] = field(default_factory=set)
    skipped_outputs: int = 0
    began: float = field(default_factory=time.monotonic)

    @property
    def seconds(self) -> float:
        return max(time.monotonic() - self.began, 1e-6)

    def __str__(self) -> str:
        images, seconds = self.statuses[Status.CONVERTED], self.seconds
        counts = [f"{images} image{'s' * (images != 1)}"]
        counts += [f"{count} {status}" for status in list(Status)[1:] if (count := self.statuses[status])]
        counts += [f"{self.skipped_outputs} finished outputs skipped"] if self.skipped_outputs else []
        rates = f"{images / seconds:.1f} images/s, {self.sums['pixels'] / seconds / 1e6:.1f} MP/s"
        return f"{', '.join(counts)} in {seconds:.1f} s ({rates})"


def _to_standard_error(message: str) -> None:
    tqdm.write(f"msdec: {message}", sys.stderr)


class Account:
    """Use it as a context manager.

    Args:
        report: Takes each line of the report, if one is wanted.
        has_bar: Show a progress bar, if standard error is a terminal.
    """

    def __init__(
        self,
        report: Callable[[str], object] | None = None,
        has_bar: bool = False,
        tell: Callable[[str], object] = _to_standard_error,
    ) -> None:
        self.tally = Tally()
        self.report = report
        self.tell = tell
        self._bar = tqdm(unit=" images", disable=None if has_bar else True, leave=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    @property
    def shows_progress(self) -> bool:
        return not self._bar.disable

    def note(self, item: Item[bytes]) -> None:
        tally = self.tally
        tally.statuses[item.status] += 1
        for note in item.notes:
            self.tell(f"{item.origin}: warning: {note}")
        if item.error:
            tally.codes.add(item.error.code)
            is_named = str(item.error).startswith((f"{item.origin}:", f"{item.origin}/"))
            self.tell(str(item.error if is_named else item.error.about(item.origin)))
        elif "width" in item.facts:
            tally.sums["pixels"] += item.facts["width"] * item.facts["height"]
            tally.sums["bytes"] += item.facts["bytes"]
            tally.sums["repackable"] += item.repackable
            if "input_bytes" in item.facts:
                tally.sums.update(input_bytes=item.facts["input_bytes"], output_bytes=item.facts["bytes"])
        if self.report and (item.is_input or item.error):
            self.report(json.dumps(report_line(item)))
        self._advance(item.hints, int(item.is_input), item.progress)

    def add(self, other: Tally, progress: float) -> None:
        """What another process has done."""
        self.tally.statuses += other.statuses
        self.tally.sums += other.sums
        self.tally.codes |= other.codes
        self.tally.skipped_outputs += other.skipped_outputs
        self._advance(sorted(other.hints), other.statuses[Status.CONVERTED], progress)

    def _advance(self, hints: list[str], images: int, progress: float | None) -> None:
        for hint in [*hints, REPACK_HINT] if self.tally.sums["repackable"] >= _HINT_AFTER else hints:
            if hint not in self.tally.hints:
                self.tally.hints.add(hint)
                self.tell(hint)
        if images and self.shows_progress:
            if progress:  # an archive does not say how many members it has, so the total is an estimate
                self._bar.total = round((self._bar.n + images) / progress)
            self._bar.set_postfix_str(f"{self.tally.sums['pixels'] / self.tally.seconds / 1e6:.1f} MP/s", refresh=False)
            self._bar.update(images)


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
