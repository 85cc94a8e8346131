"""Pictures a second from shards to tensors, beside JPEG: `python benchmarks/loading.py COLOUR_IMAGES`.

Each picture is read from a tar and decoded, on one core of the CPU. The JPEGs have the size of our streams. Run it on
an idle machine.
"""

import io
import sys
import tarfile
import tempfile
from collections.abc import Callable
from contextlib import chdir
from functools import partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from scale import seconds, write_tar

import msdec
from msdec.evaluation.baselines import nearest_rival
from msdec.files.folders import find_images

COPIES, ROUNDS = 4, 5
REGION = top, left, height, width = 100, 150, 224, 224


def load_jpegs(crops: bool) -> None:
    with tarfile.open("jpeg.tar", "r|") as archive:
        for entry in archive:
            image = Image.open(io.BytesIO(archive.extractfile(entry).read()))  # type: ignore[union-attr]
            torch.from_numpy(np.array(image.crop((left, top, left + width, top + height)) if crops else image))


def load_ours(method: str, crops: bool) -> None:
    for _ in msdec.ArchiveDataset("ours.tar", method, threads=1, region=REGION if crops else None):
        pass


def main(folder: Path) -> None:
    images = [np.asarray(Image.open(path).convert("RGB")) for path in find_images([folder])]
    streams = [msdec.encode(it, coder="ans", chroma="420") for it in images]
    jpegs = [nearest_rival(it, "JPEG", len(own), lambda: None).file for it, own in zip(images, streams, strict=True)]
    loaders: dict[str, Callable[[bool], None]] = {"JPEG": load_jpegs}
    loaders |= {method: partial(load_ours, method) for method in ("fast", "mrf", "neural-lite", "neural")}
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        write_tar("ours.tar", streams * COPIES)
        write_tar("jpeg.tar", jpegs * COPIES)
        for crops in (False, True):
            rounds = [[seconds(partial(load, crops)) for load in loaders.values()] for _ in range(1 + ROUNDS)]
            rates = COPIES * len(images) / np.median(rounds[1:], 0)
            print(
                "region:" if crops else "whole: ",
                *(f"{it} {rate:.0f}," for it, rate in zip(loaders, rates, strict=True)),
            )


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
