"""Fitting the MRF's constants."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

from tqdm import tqdm

from msdec.engine.devices import find_device, torch_threads
from msdec.format.settings import Quantiser
from msdec.kernels.select import operations_for, select_kernels
from msdec.reconstruct import methods
from msdec.reconstruct.mrf_params import MrfParams
from msdec.reconstruct.neural.network import Refined
from msdec.train.corpus import Corpus, Report
from msdec.train.validation import Validation

_IMAGES, _SIDE = 96, 192
_FACTORS = (1.5, 1.22, 1.1)  # by which a constant is tried larger and smaller, from coarse to fine
_LEAST_GAIN = 0.002  # dB; less than this is not worth a move
_CONSTANTS = ("gamma", "huber", "sigma", "threshold", "alpha")


def fit_mrf(
    images: Sequence[Path], bits: Sequence[int], steps: int | None, device: str | None, report: Report
) -> dict[int, MrfParams]:
    """For each M, the constants with the best mean PSNR on centre crops, searched for from the shipped ones."""
    found = find_device(device)
    crops = Corpus(images, report).centre_crops(_SIDE, _IMAGES)
    operations = operations_for(found, select_kernels(found))

    def fit(bits: int) -> MrfParams:
        pictures, start = Validation(crops, 1, Quantiser(bits), found), MrfParams.default(bits)

        @cache
        def score(params: MrfParams) -> float:
            return pictures.score(lambda seen: Refined(*methods.mrf(seen, operations, params)))

        best = _climb(score, replace(start, steps=steps or start.steps))
        report(f"M = {bits}: {score(best):.2f} dB, against {score(start):.2f} dB with the shipped constants")
        return best

    with torch_threads(1):  # the crops are too small to share out
        return {it: fit(it) for it in tqdm(bits, unit="setting", disable=None)}


def _climb(score: Callable[[MrfParams], float], best: MrfParams) -> MrfParams:
    """Coordinate search. The threshold and the final rounding have no gradient, and the fused solver makes it quick."""
    for factor in _FACTORS:
        previous = None
        while best != previous:
            previous = best
            for name, scale in product(_CONSTANTS, (factor, 1 / factor)):
                change: dict[str, Any] = {name: float(f"{getattr(best, name) * scale:.3g}")}
                trial = replace(best, **change)
                if score(trial) > score(best) + _LEAST_GAIN:
                    best = trial
    return best
