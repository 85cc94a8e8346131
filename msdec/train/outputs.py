"""What a run leaves beside its weights: a log, a picture of what changed, and the learning curve."""

import csv
import io
import os
from dataclasses import astuple, fields
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from msdec.errors import SettingsError
from msdec.evaluation.baselines import save
from msdec.evaluation.crops import side_by_side
from msdec.files.atomic import write_atomically
from msdec.train.checkpoint import Progress, Record


def check_writable(output: Path, usual_name: str) -> None:
    """Fail now, and not after the work, if the results could not be kept."""
    if output.is_dir():
        raise SettingsError(f"{output} is a folder; name the file, as in -o {output / usual_name}")
    nearest = next(folder for folder in output.absolute().parents if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise SettingsError(f"cannot write {output}, since {nearest} is not a writable folder")


def write_log(path: Path, progress: Progress) -> None:
    log = io.StringIO()
    writer = csv.writer(log)
    writer.writerow([*(field.name for field in fields(Record)), "mrf_psnr"])
    writer.writerows((*astuple(record), progress.mrf_psnr) for record in progress.records)
    write_atomically(path, log.getvalue().encode())


def write_comparison(path: Path, original: np.ndarray, before: np.ndarray, after: np.ndarray) -> None:
    """The pictures are (C, H, W). Of a mosaic, one plane is shown."""

    def shown(planes: np.ndarray) -> np.ndarray:
        return planes.transpose(1, 2, 0) if len(planes) == 3 else planes[0]

    sheet = side_by_side(shown(original), {"before": shown(before), "after": shown(after)})
    write_atomically(path, save(np.asarray(sheet), "PNG"))


def write_curve(path: Path, progress: Progress) -> None:
    """Only if the `plot` extra is there."""
    if find_spec("matplotlib") is None:
        return
    from msdec.evaluation.figures import draw_curves

    steps = [record.step for record in progress.records]
    curves = {
        "refiner": [(record.step, record.psnr) for record in progress.records],
        "mrf": [(steps[0], progress.mrf_psnr), (steps[-1], progress.mrf_psnr)],
    }
    draw_curves(curves, "step", path, dashed={"mrf"})
