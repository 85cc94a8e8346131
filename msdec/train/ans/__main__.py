"""`python -m msdec.train.ans IMAGES OUTPUT [STEPS]` fits a table for the `ans` coder."""

import copy
import hashlib
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from msdec.entropy.ans import model as spec
from msdec.entropy.ans.model import Model, Networks
from msdec.files.atomic import write_atomically
from msdec.files.folders import find_images
from msdec.train.ans.frequencies import fit_frequencies
from msdec.train.ans.networks import RealNetworks, train
from msdec.train.ans.taps import choose_taps
from msdec.train.corpus import Corpus, Report

_STEPS = 72_000  # for the first plane; the other kinds start from its networks
_LATER_SHARE = 8  # they get this many times fewer steps
_STEPS_PER_COUNTED_PICTURE = 25
_LARGEST_SIDE = 1024


def fit_model(images: Sequence[np.ndarray], steps: int, report: Report) -> Model:
    """`images` are uint8 (H, W, 3)."""
    random = np.random.default_rng(0)
    first_plane = RealNetworks(torch.Generator().manual_seed(0))
    fitted: dict[int, Networks] = {}
    for layout, kinds in spec.KINDS.items():
        for plane, kind in enumerate(kinds):
            if kind in fitted:
                continue
            taps = np.stack([choose_taps(layout, plane, number) for number in range(spec.PASSES)])
            networks = _started_from(first_plane, fitted[0].taps, taps, plane) if plane else first_plane
            bits = train(networks, images, layout, plane, taps, steps // _LATER_SHARE if plane else steps, random)
            report(f"{layout}, plane {plane}: {bits:.4f} bits a sample")
            fitted[kind] = networks.in_whole_numbers(taps)
    stacked = Networks._make(map(np.stack, zip(*(fitted[kind] for kind in range(spec.KIND_COUNT)), strict=True)))
    assert spec.largest_sum(stacked) < 1 << 15
    return Model(stacked, fit_frequencies(stacked, images, steps // _STEPS_PER_COUNTED_PICTURE + 1, random))


def _started_from(trained: RealNetworks, its_taps: np.ndarray, taps: np.ndarray, plane: int) -> RealNetworks:
    """A copy that keeps the weights of the taps that it shares with `trained`, and ignores the others."""
    is_shared = (taps[..., 0] == plane) & (taps[..., 1:] == its_taps[..., 1:]).all(-1)
    networks = copy.deepcopy(trained)
    networks.weights[0].data[:, : spec.DIFFERENCES] *= torch.from_numpy(is_shared[:, : spec.DIFFERENCES, None])
    return networks


def main(images: str, output: str, steps: str | int = _STEPS) -> None:
    torch.set_flush_denormal(True)
    crops = Corpus(find_images([Path(images)]), print).centre_crops(_LARGEST_SIDE)
    table = fit_model(crops, int(steps), lambda line: print(line, flush=True)).to_bytes()
    write_atomically(Path(output), table)
    print(f"{output}: {hashlib.sha256(table).hexdigest()}")


if __name__ == "__main__":
    main(*sys.argv[1:])
