"""The figures of `docs/results.md` that `msdec eval` does not give.

Usage: python benchmarks/quality.py GREY_IMAGES COLOUR_IMAGES SCREENSHOTS
"""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

import msdec
from msdec.engine.job import as_image
from msdec.evaluation.baselines import LONGEST_SIDE, at_size, bracket
from msdec.evaluation.metrics import psnr
from msdec.evaluation.scores import rival_score
from msdec.files.folders import find_images
from msdec.format.settings import Layout
from msdec.train.pixels import mosaic

Images = Sequence[np.ndarray]
PAPER = "the paper's prior"
METHODS: dict[str, dict[str, Any]] = {PAPER: {"method": "mrf", "params": "paper"}}
METHODS |= {it: {"method": it} for it in ("heuristic", "fast", "mrf", "neural-lite", "neural")}
LEADS = (("mrf", PAPER), ("neural-lite", "mrf"), ("neural", "mrf"))


def load(folder: Path, mode: str) -> Images:
    return [np.asarray(Image.open(path).convert(mode)) for path in find_images([folder])]


def mosaics(images: Images) -> Images:
    return [mosaic(it, Layout.RGGB) for it in images]


def score(name: str, truths: Images, streams: list[bytes], demosaic: bool = False) -> None:
    """Print each method's mean PSNR, and the least that one leads another by on any picture."""
    scores = {}
    for method, options in METHODS.items():
        pictures = msdec.decode(streams, device="cpu", demosaic=demosaic, **options)
        scores[method] = np.array([psnr(it, as_image(own)) for it, own in zip(truths, pictures, strict=True)])
    print(f"{name}:", *(f"{method} {it.mean():.2f}," for method, it in scores.items()))
    print("  least:", *(f"{a} over {b} {(scores[a] - scores[b]).min():.2f}," for a, b in LEADS), flush=True)


def rivals_of_mosaics(colour: Images) -> None:
    """Give the rivals the bytes of each mosaic's stream, for the mosaic itself and for the picture in RGB."""
    for coder in ("ans", "range"):
        sizes = [len(msdec.encode(it, bayer="RGGB", coder=coder)) for it in mosaics(colour)]
        print(
            f"{coder}: {np.mean([8 * size / it[..., 0].size for it, size in zip(colour, sizes, strict=True)]):.3f} bpp"
        )
        for name, images in (("mosaics", mosaics(colour)), ("RGB", colour)):
            means = (
                np.mean([rival_score("", it, codec, size).psnr for it, size in zip(images, sizes, strict=True)])
                for codec in LONGEST_SIDE
            )
            print(f"  rivals on {name}:", *(f"{it:.2f}" for it in means), flush=True)


def lead_over_jpeg(pixels: np.ndarray, method: str, shrink: int = 1) -> float:
    def error(picture: np.ndarray) -> float:
        return psnr(*(np.asarray(Image.fromarray(it).reduce(shrink)) for it in (pixels, picture)))

    jpegs = bracket(pixels, "JPEG", len(stream := msdec.encode(pixels)))
    return error(as_image(msdec.decode(stream, method, "cpu"))) - at_size(
        jpegs, len(stream), [error(it.pixels) for it in jpegs]
    )


def main(grey_folder: Path, colour_folder: Path, screens_folder: Path) -> None:
    grey, colour, screens = load(grey_folder, "L"), load(colour_folder, "RGB"), load(screens_folder, "RGB")
    sets: list[tuple[str, Images, dict[str, Any]]] = [
        ("grey", grey, {}),
        ("colour", colour, {}),
        ("in 4:2:0", colour, {"chroma": "420"}),
        ("as mosaics", mosaics(colour), {"bayer": "RGGB"}),
        ("screenshots", screens, {}),
        ("in grey", load(screens_folder, "L"), {}),
        ("as mosaics", mosaics(screens), {"bayer": "RGGB"}),
    ]
    for name, images, options in sets:
        score(name, images, [msdec.encode(it, **options) for it in images])
    score("colour, demosaiced", colour, [msdec.encode(it, bayer="RGGB") for it in mosaics(colour)], demosaic=True)
    for method in ("mrf", "neural"):
        shrunk = (np.mean([lead_over_jpeg(it, method, shrink) for it in grey]) for shrink in (1, 2, 4))
        dimmed = (np.mean([lead_over_jpeg(it // dim, method) for it in grey]) for dim in (2, 4, 8))
        print(f"{method} over JPEG, at 1, 1/2 and 1/4 of the size:", *(f"{it:+.2f}" for it in shrunk))
        print("  at 1/2, 1/4 and 1/8 of the light:", *(f"{it:+.2f}" for it in dimmed), flush=True)
    rivals_of_mosaics(colour)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
