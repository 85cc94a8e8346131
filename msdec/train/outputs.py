"""What a run leaves beside its weights: a log, the learning curve, and an earlier run's files."""

import csv
import io
from dataclasses import astuple, fields
from importlib.util import find_spec
from pathlib import Path

from msdec.files.atomic import write_atomically
from msdec.train.progress import Progress, Record, mean_of
from msdec.train.run import Run
from msdec.train.sources import Report
from msdec.train.task import Task


def keep_previous(run: Run, report: Report) -> None:
    """Copy the files that a new run may replace. They can be resumed under their new name."""
    if run.output.is_file():
        write_atomically(run.beside(".previous"), run.output.read_bytes(), durable=True)
        report(f"{run.output} exists, and is copied to {run.beside('.previous')}")
    if run.checkpoint.exists():
        run.checkpoint.replace(run.beside(".previous.checkpoint"))


def write_log(path: Path, progress: Progress, task: Task) -> None:
    log = io.StringIO()
    writer = csv.writer(log)
    writer.writerow([*(field.name for field in fields(Record)), f"{task.baseline_name}_psnr"])
    writer.writerows((*astuple(record), mean_of(progress.baseline)) for record in progress.records)
    write_atomically(path, log.getvalue().encode())


def write_curve(path: Path, progress: Progress, task: Task) -> None:
    """Only if the `plot` extra is there."""
    if find_spec("matplotlib") is None:
        return
    from msdec.evaluation.figures import draw_curves

    ends, baseline = (progress.records[0].step, progress.records[-1].step), mean_of(progress.baseline)
    curves = {
        task.name: [(record.step, record.psnr) for record in progress.records],
        task.baseline_name: [(step, baseline) for step in ends],
    }
    draw_curves(curves, "step", path, dashed={task.baseline_name})
