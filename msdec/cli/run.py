"""What the commands that convert many inputs share: the meaning of OUT, the report, the summary and the exit status."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

from msdec.cli.options import tell
from msdec.errors import SettingsError
from msdec.files.archive_sink import ArchiveSink, is_archive_name
from msdec.files.inputs import STANDARD, find_inputs
from msdec.files.sinks import FileSink, FolderSink, Sink, refuse_to_overwrite
from msdec.files.writing import format_of
from msdec.pipeline.deliver import Tally, deliver
from msdec.pipeline.items import Item
from msdec.pipeline.planning import Conversion, Selection, plan

_FILE_SUFFIXES = (".msh", ".gz", ".bz2", ".xz", ".zst")


class Run:
    """One run from inputs to an output.

    Args:
        also_read: Further files that the command reads, and so must not overwrite.
        single: Whether there will be exactly one result, if the inputs' kinds do not tell.

    Attributes:
        tally: What the run did, once it is over.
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
    ) -> None:
        self.inputs = find_inputs(inputs)
        self.selection = Selection(tuple(include or ()), tuple(exclude or ()))
        self.tally = Tally()
        self._output = Path(output)
        self._resume = resume
        self._report = report
        self._keep_times = keep_times
        self.written = [self._output, report] if report else [self._output]
        self._check_outputs(output, also_read)
        self.single = len(self.inputs) == 1 and self.inputs[0].is_single if single is None else single
        self._to_folder = output != "-" and (output.endswith(("/", os.sep)) or self._output.is_dir())
        self._to_archive = not self._to_folder and (
            is_archive_name(self._output) or (output == "-" and not self.single)
        )
        if not (self.single or self._to_folder or self._to_archive):
            if format_of(self._output) or self._output.suffix.lower() in _FILE_SUFFIXES:
                raise SettingsError(
                    f"{output} names a file, but these inputs need a folder, a .tar or a .zip as their output"
                )
            self._to_folder = True
        if self.single and not (self._to_folder or self._to_archive or self.selection.allows(self.inputs[0].path.name)):
            raise SettingsError(f"--include and --exclude leave out {self.inputs[0].label}, the only input")

    def _check_outputs(self, output: str, also_read: Sequence[Path | None]) -> None:
        if "://" in output:
            raise SettingsError(f"outputs are local, not at {output}; write to -, and pipe that to your uploader")
        for path in self.written:
            refuse_to_overwrite(path, [*(it.path for it in self.inputs), *also_read])
        if self._report and self._report.resolve() == self._output.resolve():
            raise SettingsError("--report and --output name the same file")
        if self._output == STANDARD and self._resume:
            raise SettingsError("standard output cannot be resumed")
        if self._output == STANDARD and sys.stdout.isatty():
            raise SettingsError("refusing to write binary data to a terminal")

    @property
    def file(self) -> Path | None:
        """The one named file that will be written, if that is what OUT is."""
        return None if self._to_folder or self._to_archive or self._output == STANDARD else self._output

    def items(self, conversion: Conversion, sink: Sink) -> Iterator[Item[bytes]]:
        is_done = sink.finished()
        for source in self.inputs:
            yield from (plan(member, conversion, is_done, self.selection) for member in source.members(self.written))

    def complete(self, produce: Callable[[Sink], Iterable[Item[bytes]]]) -> int:
        """Write what `produce` yields, and return the exit status."""
        with ExitStack() as stack:
            if self._report:
                self._report.parent.mkdir(parents=True, exist_ok=True)
            report = stack.enter_context(self._report.open("w", encoding="utf-8")) if self._report else None
            sink = self._sink()
            self.tally = deliver(produce(sink), sink, report, 1 if self.single else None, self._keep_times)
        if not self.single:
            tell(str(self.tally))
        if self.single and self.tally.codes == {SettingsError.code}:
            return 2
        return int(bool(self.tally.codes))

    def _sink(self) -> Sink:
        if self._to_folder:
            return FolderSink(self._output, self._resume, [source.path for source in self.inputs])
        return ArchiveSink(self._output, self._resume) if self._to_archive else FileSink(self._output, self._resume)
