"""Fit the coders' tables: `python -m tools.tables.golomb_and_range IMAGES OUTPUT_FOLDER`, which `make tables` runs.

Sums of integer products are exact in float64, and the solutions are rounded to ten bits, so the same images give the
same tables.
"""

import hashlib
import sys
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from msdec.encoder.encode import new_header
from msdec.encoder.quantise import level_table
from msdec.entropy.golomb.model import CONTEXTS
from msdec.entropy.range import model
from msdec.entropy.subimages import LEFT, TOP, Subimages
from msdec.files.atomic import write_atomically
from msdec.format.settings import BITS, BLOCKS, Coder, Layout, Quantiser
from msdec.format.tables import DIGESTS
from msdec.train.corpus import middles_in
from msdec.train.pixels import mosaic, to_grey

_SIDE, _DEFAULT_SIDE = 120, 336  # of the crops; the default settings get more of each image
_LAYOUTS = (Layout.RGB, Layout.RGGB, Layout.GRBG)  # grey takes the weights of RGB's green
_LARGEST_WEIGHT = 4 << model.WEIGHT_BITS


def fit_tables(crops: list[np.ndarray]) -> dict[Coder, bytes]:
    """Both tables, from uint8 RGB crops."""
    grey = [to_grey(crop)[None] for crop in crops]
    offsets = [_fit_intra(_stores(grey, Layout.GREY, Quantiser(bits), _DEFAULT_SIDE)) for bits in BITS]
    weights, tallies = np.zeros(model.WEIGHTS_SHAPE), np.zeros((*model.ODDS_SHAPE, 2))
    for layout in _LAYOUTS:
        pictures = [mosaic(crop, layout)[None] if layout.is_bayer else crop.transpose(2, 0, 1) for crop in crops]
        for quantiser in (Quantiser(bits, block) for bits, block in product(BITS, BLOCKS)):
            stores = _stores(pictures, layout, quantiser, _DEFAULT_SIDE if quantiser == Quantiser() else _SIDE)
            for subimage in range(quantiser.subimages):
                planes: list[_Plane] = []
                for plane in range(len(layout.planes)):
                    planes.append(_fit_plane(stores[:, plane], quantiser, subimage, planes))
                    tallies[BITS.index(quantiser.bits), int(subimage > 0), int(plane > 0)] += planes[-1].tally
                fitted = np.concatenate([plane.weights for plane in planes])
                weights[model.weights_index(quantiser, layout, subimage)][: len(fitted)] = fitted
    entries = {Coder.GOLOMB: np.ravel(offsets), Coder.RANGE: np.concatenate([weights.ravel(), _odds(tallies).ravel()])}
    return {coder: values.astype("<i2").tobytes() for coder, values in entries.items()}


def _stores(pictures: list[np.ndarray], layout: Layout, quantiser: Quantiser, side: int) -> np.ndarray:
    """The `Subimages.store` of the top left corner of each picture, mirrored outwards if it is too small."""
    header = new_header(side, side, layout, quantiser, Coder.RANGE)
    padded = (np.pad(it, [(0, 0), *((0, max(side - n, 0)) for n in it.shape[1:])], "reflect") for it in pictures)
    return np.stack([Subimages.of(header, it[:, :side, :side], level_table(quantiser)).store for it in padded])


def _neighbour(plane: np.ndarray, subimage: int, rows: int, columns: int) -> np.ndarray:
    """One tap, for every sample whose taps are all inside the picture."""
    side = plane.shape[-2] - TOP
    inner = plane[:, subimage, TOP + 1 + rows : TOP + side + rows, LEFT + 2 + columns : LEFT + side - 1 + columns]
    return inner.astype(np.int32).ravel()


def _fit_intra(stores: np.ndarray) -> np.ndarray:
    """Eq. 11: the commonest X − B in each context. Ties go to the smaller step."""
    x, a, b, c, d, e = (
        _neighbour(stores[:, 0], 0, *at) for at in ((0, 0), (-1, 0), (0, -1), (-1, -1), (-1, 1), (0, -2))
    )
    texture = np.array([125, 25, 5, 1]) @ np.clip([a - c, c - b, d - a, b - e], -2, 2)
    step, steps = np.where(texture < 0, b - x, x - b), np.array([0, 1, -1, 2, -2, 3, -3])
    return steps[np.argmax([np.bincount(np.abs(texture[step == it]), minlength=CONTEXTS) for it in steps], axis=0)]


class _Plane(NamedTuple):
    """The fit for one subimage of one plane, and the lines of the model that later planes read."""

    weights: np.ndarray
    tally: np.ndarray
    offsets: np.ndarray  # of taps 1 to 7, then of the sample itself
    miss: np.ndarray


def _fit_plane(plane: np.ndarray, quantiser: Quantiser, subimage: int, earlier: list[_Plane]) -> _Plane:
    """Follow `range.predict.predict_row`, fitting each stage to what the stages before it leave."""
    weights = np.zeros((len(earlier) + 1, *model.WEIGHTS_SHAPE[-2:]))
    own, others = weights[-1], weights[:-1]
    centres = np.array(
        [_neighbour(plane, *tap[:3]) * model.TICKS - tap[3] for tap in model.range_taps(quantiser, subimage)]
    )
    truth, left = (_neighbour(plane, subimage, 0, column) * model.TICKS for column in (0, -1))
    offsets = np.vstack([centres[1:], truth]) - centres[0]

    def stage(features: list[np.ndarray], start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        stacked = np.vstack(features, dtype=float)
        fitted = _solve(stacked @ stacked.T, stacked @ (truth - start))
        return fitted, start + (
            ((fitted @ stacked).astype(np.int32) + (1 << (model.WEIGHT_BITS - 1))) >> model.WEIGHT_BITS
        )

    linear, guess = stage([offsets[:-1], *(it.offsets for it in earlier)], centres[0])
    own[model.LINEAR, 1:-1], others[:, model.LINEAR, 1:] = (
        linear[: model.TAPS - 1],
        linear[model.TAPS - 1 :].reshape(-1, model.TAPS),
    )

    outside = _excess(centres - guess)
    pulls, expected = stage([outside, *(it.miss for it in earlier)], guess)
    own[model.PULL, :-1], others[:, model.PULL, -1] = np.split(pulls, [model.TAPS])
    expected = np.clip(expected, 0, quantiser.top * model.TICKS)
    miss = _excess(truth - expected)

    unlike = (line for it in earlier for line in (offsets[:-1] - it.offsets[:-1], it.miss))
    features = np.abs(np.vstack([outside, np.ones_like(truth), *unlike]), dtype=float)
    doubts = _non_negative(features, np.abs(miss))
    own[model.DOUBT], others[:, model.DOUBT, 1:] = (
        doubts[: model.TAPS + 1],
        doubts[model.TAPS + 1 :].reshape(-1, model.TAPS),
    )
    spread = np.minimum(((doubts @ features).astype(np.int64) >> (model.WEIGHT_BITS - 3)) + 1, 4096)
    return _Plane(weights, _tally(truth, left, expected, np.frexp(spread**2)[1] - 1), offsets, miss)


def _excess(offsets: np.ndarray) -> np.ndarray:
    return offsets - np.clip(offsets, -model.HALF, model.HALF)


def _solve(gram: np.ndarray, moments: np.ndarray) -> np.ndarray:
    solution = np.linalg.solve(gram + np.eye(len(gram)), moments)
    return np.clip(np.rint(solution * (1 << model.WEIGHT_BITS)), -_LARGEST_WEIGHT, _LARGEST_WEIGHT)


def _non_negative(features: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Least squares, dropping the features that want a negative weight."""
    gram, moments, kept = features @ features.T, features @ target, np.ones(len(features), bool)
    while (weights := _solve(gram * np.outer(kept, kept), moments * kept)).min() < 0:
        kept[weights.argmin()] = False
    return weights


def _tally(truth: np.ndarray, left: np.ndarray, expected: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """How often each context's question is answered yes, and is asked at all; shape (contexts, 2)."""
    nearest, lean = (expected + model.HALF) >> 6, ((expected + model.HALF) & 63) - model.HALF
    steps, left_steps = (((it >> 6) - nearest) * np.where(lean >= 0, 1, -1) for it in (truth, left))
    rank = np.where(steps > 0, 2 * steps - 1, -2 * steps)
    context = (scale * model.LEANS + (np.maximum(lean, ~lean) >> 2)) * model.LEFTS + np.clip(left_steps, -2, 2) + 2
    ranks = 2 * (rank.max() // 2) + model.RANKS
    found = np.bincount(context * ranks + rank, minlength=model.ODDS_SHAPE[-1] // model.RANKS * ranks).reshape(
        -1, ranks
    )
    counts = np.stack([found, found[:, ::-1].cumsum(axis=1)[:, ::-1]], axis=-1)
    shared = model.RANKS - 2
    tail = counts[:, shared:].reshape(len(counts), -1, 2, 2).sum(axis=1)
    return np.concatenate([counts[:, :shared], tail], axis=1).reshape(-1, 2)


def _odds(tallies: np.ndarray) -> np.ndarray:
    """Probabilities in 4096ths, never 0 or 1. A rare context leans on the others of its scale."""
    yes, asked = np.moveaxis(tallies.reshape(-1, model.SCALES, model.LEANS, model.LEFTS * model.RANKS, 2), -1, 0)
    typical = (yes.sum(axis=2, keepdims=True) + 1) / (asked.sum(axis=2, keepdims=True) + 3)
    return np.clip(np.rint(4096 * (yes + 8 * typical) / (asked + 8)), 4, 4092)


def main(images: Path, output: Path) -> None:
    crops = middles_in(str(images), _DEFAULT_SIDE)
    for coder, table in fit_tables(crops).items():
        digest = hashlib.sha256(table).hexdigest()
        known = [number for (owner, number), it in DIGESTS.items() if (owner, it) == (coder, digest)]
        write_atomically(path := output / f"{coder}.bin", table)
        print(
            f"{path}: {digest}, " + (f"which is table {known[0]}" if known else "a new table, which needs a new number")
        )


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
