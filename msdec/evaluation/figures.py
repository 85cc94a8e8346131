"""Drawing curves of PSNR."""

import io
from collections.abc import Container, Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from msdec.files.atomic import write_atomically


def draw_curves(
    curves: Mapping[str, Sequence[Sequence[float]]], x_label: str, path: Path, dashed: Container[str] = ()
) -> None:
    """Write a PNG with one line for each curve, which is a list of points (x, dB)."""
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    for label, points in curves.items():
        xs, ys = zip(*points, strict=True)
        axes.plot(xs, ys, "--" if label in dashed else "o-", label=label)
    axes.set(xlabel=x_label, ylabel="mean PSNR, dB")
    axes.grid(alpha=0.3)
    axes.legend()
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=120)
    write_atomically(path, file.getvalue())
