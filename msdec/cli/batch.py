"""What the commands that convert many inputs share: the meaning of OUT, the report, the summary and the exit status."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

from msdec.cli.options import tell
from msdec.errors import SettingsError
from msdec.files.members import STANDARD, Input
from msdec.files.sinks import ArchiveSink, FileSink, FolderSink, Sink, is_archive_name, refuse_to_overwrite
from msdec.files.writing import format_of
from msdec.pipeline.deliver import deliver
from msdec.pipeline.items import Conversion, Item, plan

IsDone = Callable[[str], bool]


class Batch:
    """One run from inputs to an output.

    Args:
        also_read: Further files that the command reads, and so must not overwrite.
        single: Whether there will be exactly one result, if the inputs' kinds do not tell.
    """

    def __init__(
        self,
        inputs: Sequence[Path],
        output: str,
        resume: bool = False,
        report: Path | None = None,
        *,
        also_read: Sequence[Path | None] = (),
        single: bool | None = None,
    ) -> None:
        self.inputs = [Input(path) for path in inputs]
        self._output, self._resume, self._report = Path(output), resume, report
        self.written = [self._output, report] if report else [self._output]
        for path in self.written:
            refuse_to_overwrite(path, [*inputs, *also_read])
        if report and report.resolve() == self._output.resolve():
            raise SettingsError("--report and --output name the same file")
        if self._output == STANDARD and (resume or sys.stdout.isatty()):
            raise SettingsError(
                "standard output cannot be resumed" if resume else "refusing to write binary data to a terminal"
            )
        self.single = len(inputs) == 1 and self.inputs[0].is_single if single is None else single
        self._to_folder = output != "-" and (output.endswith(("/", os.sep)) or self._output.is_dir())
        self._to_archive = not self._to_folder and (
            is_archive_name(self._output) or (output == "-" and not self.single)
        )
        if not (self.single or self._to_folder or self._to_archive):
            if format_of(self._output) or self._output.suffix.lower() in (".msh", ".gz", ".bz2", ".xz", ".zst"):
                raise SettingsError(
                    f"{output} names a file, but these inputs need a folder, a .tar or a .zip as their output"
                )
            self._to_folder = True

    @property
    def file(self) -> Path | None:
        """The one named file that will be written, if that is what OUT is."""
        return None if self._to_folder or self._to_archive or self._output == STANDARD else self._output

    def items(self, conversion: Conversion, is_done: IsDone) -> Iterator[Item]:
        return (plan(member, conversion, is_done) for source in self.inputs for member in source.members(self.written))

    def run(self, produce: Callable[[IsDone], Iterable[Item]]) -> int:
        """Write what `produce` yields, and return the exit status."""
        with ExitStack() as stack:
            if self._report:
                self._report.parent.mkdir(parents=True, exist_ok=True)
            report = stack.enter_context(self._report.open("w", encoding="utf-8")) if self._report else None
            sink = self._sink()
            tally = deliver(produce(sink.is_done), sink, report, 1 if self.single else None)
        if not self.single:
            tell(str(tally))
        return 2 if self.single and tally.codes == {SettingsError.code} else int(bool(tally.codes))

    def _sink(self) -> Sink:
        if self._to_folder:
            return FolderSink(self._output, self._resume, [source.path for source in self.inputs])
        return ArchiveSink(self._output, self._resume) if self._to_archive else FileSink(self._output, self._resume)
