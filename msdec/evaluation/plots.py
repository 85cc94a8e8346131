"""The figures of `msdec eval --plot`."""

import io
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from msdec.api.decode import decode
from msdec.encoder.encode import encode_picture
from msdec.engine.transfer import download
from msdec.evaluation.baselines import LONGEST_SIDE, bracket, save
from msdec.evaluation.crops import compare_crops
from msdec.evaluation.metrics import psnr
from msdec.evaluation.scores import Evaluator
from msdec.files.atomic import write_atomically
from msdec.files.conversion import Picture
from msdec.files.picture import read_picture
from msdec.format.settings import BITS, BLOCKS

Curves = dict[str, dict[int, list[tuple[float, float]]]]  # for each curve and each of its points, every image's (x, y)


def draw_plots(evaluator: Evaluator, paths: Sequence[Path], folder: Path) -> None:
    """Write `rate_distortion.png` (the paper's Table I), `progressive.png` (Fig. 8) and one sheet of crops an image."""
    rates: Curves = defaultdict(lambda: defaultdict(list))
    prefixes: Curves = defaultdict(lambda: defaultdict(list))
    for number, path in enumerate(tqdm(paths, unit=" images", disable=None, leave=False), 1):
        pixels = read_picture(path, evaluator.encoding.reading).pixels
        _add_rates(rates, evaluator, pixels)
        stream = encode_picture(Picture(pixels), evaluator.encoding)
        for count in range(1, evaluator.encoding.quantiser.subimages + 1):
            for method, picture in (decoded := evaluator.decode(stream, count)).items():
                prefixes[method][count].append((count, psnr(pixels, picture)))
        sheet = np.asarray(compare_crops(pixels, decoded, len(stream)))
        write_atomically(folder / f"crops_{number}_{path.stem}.png", save(sheet, "PNG"))
    _draw(rates, "bits per pixel (M = 2 to 6)", folder / "rate_distortion.png")
    _draw(prefixes, "subimages received", folder / "progressive.png")


def _add_rates(curves: Curves, evaluator: Evaluator, pixels: np.ndarray) -> None:
    """By `mrf`, the best method that serves every M and N."""
    encoding, to_bpp = evaluator.encoding, 8 / (pixels.shape[0] * pixels.shape[1])
    device = next(iter(evaluator.decoders.values())).device
    for block, bits in product(BLOCKS, BITS):
        quantiser = replace(encoding.quantiser, bits=bits, block=block)
        stream = encode_picture(Picture(pixels), replace(encoding, quantiser=quantiser))
        picture = download([decode(stream, "mrf", device, max_pixels=encoding.reading.max_pixels)])[0]
        curves[f"mrf, N = {block}"][bits].append((len(stream) * to_bpp, psnr(pixels, picture)))
        for codec, side in LONGEST_SIDE.items():
            if block == encoding.quantiser.block and max(pixels.shape) <= side:
                rival = bracket(pixels, codec, len(stream))[-1]
                curves[codec][bits].append((rival.size * to_bpp, psnr(pixels, rival.pixels)))


def _draw(curves: Curves, x_label: str, path: Path) -> None:
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    for label, points in curves.items():
        axes.plot(
            *np.transpose([np.mean(it, axis=0) for it in points.values()]),
            "--" if label in LONGEST_SIDE else "o-",
            label=label,
        )
    axes.set(xlabel=x_label, ylabel="mean PSNR, dB")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(file := io.BytesIO(), format="png", dpi=120)
    write_atomically(path, file.getvalue())
