"""The figures of `msdec eval --plot`."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from tqdm import tqdm

from msdec.encoder.encode import encode_raster
from msdec.engine.methods import Method
from msdec.engine.request import Request
from msdec.errors import WeightsError
from msdec.evaluation.baselines import LONGEST_SIDE, bracket, codecs_for, save
from msdec.evaluation.crops import compare_crops
from msdec.evaluation.figures import draw_curves
from msdec.evaluation.metrics import psnr
from msdec.evaluation.scores import Evaluator
from msdec.files.atomic import write_atomically
from msdec.format.settings import BITS, BLOCKS, Coder
from msdec.images.raster import Raster
from msdec.images.reading import read_raster

Curves = dict[str, dict[int, list[tuple[float, float]]]]  # for each curve and each of its points, every image's (x, y)


def draw_plots(evaluator: Evaluator, paths: Sequence[Path], folder: Path) -> None:
    """Write `rate_distortion.png` (the paper's Table I), `progressive.png` (Fig. 8) and one sheet of crops an image."""
    rates: Curves = defaultdict(lambda: defaultdict(list))
    prefixes: Curves = defaultdict(lambda: defaultdict(list))
    for number, path in enumerate(tqdm(paths, unit=" images", disable=None, leave=False), 1):
        raster = read_raster(path, evaluator.encoding.reading)
        _add_rates(rates, evaluator, raster)
        stream = encode_raster(raster, evaluator.encoding)
        for count in range(1, evaluator.encoding.quantiser.subimages + 1):
            decoded = evaluator.decode(stream, count)
            for method, picture in decoded.items():
                prefixes[method][count].append((count, psnr(raster.pixels, picture)))
        sheet = np.asarray(compare_crops(raster.pixels, decoded, len(stream)))
        write_atomically(folder / f"crops_{number}_{path.stem}.png", save(sheet, "PNG"))
    _draw(rates, "bits per pixel (M = 2 to 6); each rival has its better subsampling", folder / "rate_distortion.png")
    _draw(prefixes, "subimages received", folder / "progressive.png")


def _add_rates(curves: Curves, evaluator: Evaluator, raster: Raster) -> None:
    """By `mrf`, which serves every M and N, and by `neural` where its weights do. `range` fills a coder's gaps."""
    encoding, pixels = evaluator.encoding, raster.pixels
    to_bpp = 8 / (pixels.shape[0] * pixels.shape[1])
    plain = Request(max_pixels=encoding.reading.max_pixels)
    requests = [plain, evaluator.requests.get(Method.NEURAL, replace(plain, method=Method.NEURAL))]
    for block, bits in product(BLOCKS, BITS):
        quantiser = replace(encoding.quantiser, bits=bits, block=block)
        coder = encoding.coder if encoding.coder.covers(quantiser) else Coder.RANGE
        stream = encode_raster(raster, replace(encoding, quantiser=quantiser, coder=coder))
        for request in requests:
            with suppress(WeightsError):
                point = len(stream) * to_bpp, psnr(pixels, evaluator.picture(stream, request))
                curves[f"{request.method}, N = {block}"][bits].append(point)
        for codec in codecs_for(pixels, evaluator.rivals) if block == encoding.quantiser.block else ():
            rival = bracket(pixels, codec, len(stream))[-1]
            curves[codec][bits].append((rival.size * to_bpp, psnr(pixels, rival.pixels)))


def _draw(curves: Curves, x_label: str, path: Path) -> None:
    means = {label: [np.mean(it, axis=0) for it in points.values()] for label, points in curves.items()}
    draw_curves(means, x_label, path, dashed=LONGEST_SIDE)
