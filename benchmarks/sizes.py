"""Size against quality, over `bits` and `chroma`: `python benchmarks/sizes.py COLOUR_IMAGES plot.png`."""

import sys
from collections import defaultdict
from pathlib import Path
from statistics import fmean

import numpy as np
from PIL import Image

import msdec
from msdec.evaluation.baselines import LONGEST_SIDE
from msdec.evaluation.figures import draw_curves
from msdec.evaluation.metrics import psnr
from msdec.evaluation.scores import rival_score
from msdec.format.settings import ANS_BITS

SETTINGS = (2, "420"), (3, "420"), (2, "444"), (4, "420"), (3, "444"), (4, "444"), (5, "444"), (6, "444")
LAYOUT_NAMES = {"420": "4:2:0", "444": "RGB"}


def main(folder: Path, plot: Path) -> None:
    images = [np.asarray(Image.open(path).convert("RGB")) for path in sorted(folder.iterdir())]
    curves: dict[str, list[tuple[float, float]]] = defaultdict(list)
    for bits, chroma in SETTINGS:
        coder, methods = ("ans", ("mrf", "neural")) if bits in ANS_BITS else ("range", ("mrf",))
        pairs = [(it, msdec.encode(it, bits, coder=coder, chroma=chroma)) for it in images]
        bpp = fmean(8 * len(stream) / pixels[..., 0].size for pixels, stream in pairs)
        print(f"\nbits {bits}, chroma {chroma}, {coder}: {bpp:.3f} bpp")
        for method in methods:
            score = fmean(
                psnr(pixels, msdec.decode(stream, method, "cpu").permute(1, 2, 0).numpy()) for pixels, stream in pairs
            )
            curves[f"{method}, {LAYOUT_NAMES[chroma]}"].append((bpp, score))
            print(f"  {method}: {score:.2f} dB")
        for codec in LONGEST_SIDE:
            rivals = [rival_score("", pixels, codec, len(stream)) for pixels, stream in pairs]
            reached, score = fmean(it.bpp for it in rivals), fmean(it.psnr for it in rivals)
            curves[codec].append((reached, score))
            chosen = ", ".join(str(it.subsampling) for it in rivals)
            print(f"  {codec}: {score:.2f} dB at {reached:.3f} bpp; {chosen}", flush=True)
    draw_curves({label: sorted(points) for label, points in curves.items()}, "bits per pixel", plot, LONGEST_SIDE)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
