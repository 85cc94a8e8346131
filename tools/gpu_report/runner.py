"""Running each stage in a process of its own, since a CUDA error is sticky, and writing its rows as they come.

As a program, this is that process: `python -m tools.gpu_report.runner MODULE:FUNCTION DEVICE`.
"""

import json
import os
import pkgutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]

_LEAST_SECONDS = 15  # kept back for each stage that is still to come
_LINES_OF_LOG = 25
_MARK = "row "  # before a row, among whatever else a stage prints


class Row(NamedTuple):
    """`holds` is None for a figure or a remark, which is neither right nor wrong."""

    subject: str
    result: str
    holds: bool | None = None


class Stage(NamedTuple):
    """`function` takes the device's name, and yields rows. It runs in an empty folder, for at most `seconds`."""

    title: str
    function: str
    seconds: float


def write_report(stages: Sequence[Stage], device: str, path: Path, seconds: float) -> bool:
    """Run the stages within so many seconds in all, and say whether everything held."""
    end, failed = time.monotonic() + seconds, []
    with path.open("w", encoding="utf-8") as file:

        def write(line: str) -> None:
            for target in (file, sys.stdout):
                print(line, file=target, flush=True)

        write(f"# msdec on {device}")
        if device == "cpu":
            write("\nThis tries the report itself, on small inputs. It says nothing about any GPU.")
        for index, stage in enumerate(stages):
            spare = end - time.monotonic() - _LEAST_SECONDS * (len(stages) - 1 - index)
            write(f"\n## {stage.title}\n\n| | What | Result |\n|---|---|---|")
            if not _run(stage._replace(seconds=min(stage.seconds, max(spare, 1))), device, write):
                failed.append(stage.title)
        write(f"\n## Verdict\n\n{'FAILED: ' + '; '.join(failed) if failed else 'Everything holds'}.")
    print(f"\nThe report is in {path}")
    return not failed


def _run(stage: Stage, device: str, write: Callable[[str], None]) -> bool:
    began, holds, log = time.monotonic(), True, []
    command = [sys.executable, "-m", __name__, stage.function, device]
    with (
        tempfile.TemporaryDirectory(prefix="msdec-report-", ignore_cleanup_errors=True) as folder,
        subprocess.Popen(
            command,
            cwd=folder,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
            start_new_session=True,
        ) as process,
    ):
        limit = threading.Timer(stage.seconds, _kill, [process.pid])
        limit.start()
        try:
            assert process.stdout is not None
            for line in map(str.rstrip, process.stdout):
                if line.startswith(_MARK):
                    row = Row(*json.loads(line.removeprefix(_MARK)))
                    holds &= row.holds is not False
                    write(_as_markdown(row))
                elif line:
                    log.append(line)
            process.wait()
        finally:
            limit.cancel()
            _kill(process.pid)
    seconds = time.monotonic() - began
    if process.returncode:
        fate = "ran out of time" if seconds >= stage.seconds else f"ended with status {process.returncode}"
        write(_as_markdown(Row("this stage", fate, False)))
        write("\n".join(["\n```text", *log[-_LINES_OF_LOG:], "```"]))
    write(f"\nThis stage took {seconds:.0f} s.")
    return holds and not process.returncode


def _kill(group: int) -> None:
    with suppress(ProcessLookupError):
        os.killpg(group, signal.SIGKILL)


def _as_markdown(row: Row) -> str:
    cells = {True: "ok", False: "**WRONG**", None: ""}[row.holds], row.subject, row.result
    return "| " + " | ".join(" ".join(cell.split()).replace("|", "\\|") for cell in cells) + " |"


if __name__ == "__main__":
    for _row in pkgutil.resolve_name(sys.argv[1])(sys.argv[2]):
        print(f"\n{_MARK}{json.dumps(_row)}", flush=True)
