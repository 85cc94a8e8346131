"""`python -m tools.tables.micro IMAGES OUTPUT` fits a table for the `micro` coder."""

import hashlib
import sys
from pathlib import Path

import numpy as np

from msdec.encoder.quantise import quantise
from msdec.entropy.micro.model import ACTIVITIES, BITS, SUBIMAGES, TAPS, MicroModel, rank_shift_for
from msdec.files.atomic import write_atomically
from msdec.format.settings import Quantiser
from msdec.train.corpus import middles_in
from tools.tables.micro.classes import fit_classes, fit_grades
from tools.tables.micro.pictures import random_planes
from tools.tables.micro.predictors import best_predictor
from tools.tables.micro.samples import Samples

_PLANES_PER_IMAGE = 16
_FEWER = slice(None, None, 8)
_LARGEST_SIDE = 1024


def fit_model(planes: np.ndarray, bits: int) -> MicroModel:
    """Fit the model for M = `bits` to uint8 planes of shape (planes, H, W), whose sides are multiples of 3."""
    quantiser, random = Quantiser(bits), np.random.default_rng(bits)
    levels = quantise(planes, quantiser)
    biases, taps = np.zeros(SUBIMAGES, np.int64), np.zeros((SUBIMAGES, TAPS, 3), np.int64)
    heats: list[np.ndarray] = []
    tallies = []
    for subimage in range(SUBIMAGES):
        samples = Samples(levels, quantiser, heats)
        predictor = best_predictor(samples, Samples(levels[_FEWER], quantiser, [it[_FEWER] for it in heats]), random)
        biases[subimage] = predictor.bias
        taps[subimage, : len(predictor.weights)] = sorted((*at, weight) for at, weight in predictor.weights.items())
        tallies.append(samples.tally(predictor))
        heats.append(samples.heat(predictor))
    starts = fit_grades(np.stack(tallies))
    grades = np.searchsorted(starts, np.arange(ACTIVITIES), side="right") - 1
    classes, costs = fit_classes(np.add.reduceat(np.stack(tallies), starts, axis=1))
    return MicroModel(rank_shift_for(bits), biases, taps, grades, classes, costs)


def main(images: str, output: str) -> None:
    crops = middles_in(images, _LARGEST_SIDE)
    planes = random_planes(crops, _PLANES_PER_IMAGE, np.random.default_rng(0))
    table = b"".join(fit_model(planes, bits).to_bytes() for bits in BITS)
    write_atomically(Path(output), table)
    print(f"{output}: {hashlib.sha256(table).hexdigest()}")


if __name__ == "__main__":
    main(*sys.argv[1:])
