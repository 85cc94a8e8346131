"""What a run tells its user: warnings and errors, the report, the progress bar and the summary."""

import json
import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, TypeAlias

from tqdm import tqdm

from msdec.errors import printable
from msdec.files.atomic import is_device, lock_on
from msdec.pipeline.items import Item, Status
from msdec.pipeline.report import Line, report_line
from msdec.pipeline.sequences import doubts_about_order

Note: TypeAlias = Item[bytes] | str  # a member that has been delivered, or a message

_HINT_AFTER = 1 << 28  # samples; about a thousand small photographs
REPACK_HINT = "the CPU's entropy decoding is holding the GPU back; after `msdec repack`, the GPU does that too"


@dataclass
class Tally:
    """What a run has done so far.

    Attributes:
        sums: Of "pixels"; of the "bytes" written for them; of the "input_bytes" and "output_bytes" of the members whose
            stage gives the former; and of the samples that are "repackable".
        devices: Those that a cluster's workers decoded on.
        skipped_outputs: Shards that an earlier run finished.
    """

    statuses: Counter[Status] = field(default_factory=Counter)
    sums: Counter[str] = field(default_factory=Counter)
    codes: set[str] = field(default_factory=set)
    hints: set[str] = field(default_factory=set)
    devices: set[str] = field(default_factory=set)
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


def tell(message: str) -> None:
    """Print a message on standard error, above any progress bar."""
    tqdm.write(f"msdec: {printable(message)}", sys.stderr)


class Account:
    """Reports messages at any time, and finished items while it is `opened`.

    Args:
        report: The file for a line about each input, if one is wanted.
        has_bar: Show a progress bar, if standard error is a terminal.
    """

    def __init__(self, report: Path | None = None, has_bar: bool = False) -> None:
        self.tally = Tally()
        self.shows_progress = has_bar and sys.stderr.isatty()
        self.gives_hints = True
        self._last_frame: Item[bytes] = Item("")
        self._report_path = report
        self._report: IO[str] | None = None

    def reserved(self) -> AbstractContextManager[object]:
        """Lock the report file, unless it is a device or a link, or its folder is read-only."""
        path = self._report_path
        if path and not (is_device(path) or path.is_symlink()):
            with suppress(PermissionError):
                return lock_on(path)
        return nullcontext()

    @contextmanager
    def opened(self, earlier_failures: Sequence[Line]) -> Iterator[None]:
        """Start the clock, the bar and the report, which keeps the failures that this run will not try again."""
        self.tally = Tally()
        with ExitStack() as stack:
            if self._report_path:
                self._report = stack.enter_context(self._report_path.open("w", buffering=1, encoding="utf-8"))
            for line in earlier_failures:
                print(json.dumps(line), file=self._report)
                tell(f"{line['input']}: failed in an earlier run: {line['error']}")
                self.tally.statuses[Status.FAILED] += 1
                self.tally.codes.add(line["code"])
            if earlier_failures:
                tell("--resume does not make those shards again; to redo one, delete it first")
            self._bar = stack.enter_context(tqdm(unit=" images", disable=not self.shows_progress, leave=False))
            yield

    def note(self, item: Note) -> None:
        if isinstance(item, str):
            tell(item)
            return
        tally = self.tally
        tally.statuses[item.status] += 1
        if item.device:
            tally.devices.add(item.device)
        for note in item.notes:
            tell(f"{item.origin}: warning: {note}")
        if item.error:
            tally.codes.add(item.error.code)
            is_named = str(item.error).startswith((f"{item.origin}:", f"{item.origin}/"))
            tell(str(item.error if is_named else item.error.about(item.origin)))
        elif "width" in item.facts:
            tally.sums["pixels"] += item.facts["width"] * item.facts["height"]
            tally.sums["bytes"] += item.facts["bytes"]
            tally.sums["repackable"] += item.repackable
            if "input_bytes" in item.facts:
                tally.sums.update(input_bytes=item.facts["input_bytes"], output_bytes=item.facts["bytes"])
        if self._report and (item.is_input or item.error):
            print(json.dumps(report_line(item)), file=self._report)
        for hint in [*item.hints, *doubts_about_order(self._last_frame, item)]:
            self._hint(hint, f"{item.origin}: ")
        if item.sequence:
            self._last_frame = item
        if tally.sums["repackable"] >= _HINT_AFTER:
            self._hint(REPACK_HINT)
        if item.is_input and self.shows_progress:
            self._advance(item)

    def _hint(self, hint: str, lead: str = "") -> None:
        if self.gives_hints and hint not in self.tally.hints:
            self.tally.hints.add(hint)
            tell(lead + hint)

    def _advance(self, item: Item[bytes]) -> None:
        """Move the bar. An archive does not say how many members it has, so the total is an estimate."""
        if item.progress:
            self._bar.total = round((self._bar.n + 1) / item.progress)
        self._bar.set_postfix_str(f"{self.tally.sums['pixels'] / self.tally.seconds / 1e6:.1f} MP/s", refresh=False)
        self._bar.update()
