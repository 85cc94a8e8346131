"""`python -m tools.tables.ans IMAGES OUTPUT [STEPS]` fits a table for the `ans` coder."""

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
from msdec.train.corpus import middles_in
from msdec.train.sources import Report
from tools.tables.ans.frequencies import fit_frequencies
from tools.tables.ans.networks import RealNetworks, train
from tools.tables.ans.pictures import Crops, crops_by_style
from tools.tables.ans.taps import choose_taps

_STEPS = 72_000  # for the first plane of photographs
# By style, the shares of those for its first plane, and for each later one, which starts from the first's networks.
_SHARES = (1, 1 / 8), (1 / 3, 1 / 6)
_STEPS_PER_COUNTED_PICTURE = 25
_LARGEST_SIDE = 4096


def fit_model(images: Sequence[np.ndarray], steps: int, report: Report) -> Model:
    """`images` are uint8 (H, W, 3)."""
    crops = crops_by_style(images)
    fitted: dict[int, Networks] = {}
    for style in spec.STYLES:
        fit_networks(crops[style], style, steps, fitted, report)
    return with_frequencies(fitted, crops, steps // _STEPS_PER_COUNTED_PICTURE + 1)


def fit_networks(crops: Crops, style: int, steps: int, fitted: dict[int, Networks], report: Report) -> None:
    """Add the style's kinds to `fitted`, unless they are there."""
    random = np.random.default_rng(style)
    first_plane = RealNetworks(torch.Generator().manual_seed(style))
    for layout, kinds in spec.KINDS.items():
        for plane, kind in enumerate(kinds[style]):
            if kind in fitted:
                continue
            taps = np.stack([choose_taps(layout, style, plane, number) for number in range(spec.PASSES)])
            networks = _started_from(first_plane, fitted[kinds[style][0]].taps, taps, plane) if plane else first_plane
            bits = train(networks, crops, layout, plane, taps, int(steps * _SHARES[style][plane > 0]), random)
            report(f"style {style}, {layout}, plane {plane}: {bits:.4f} bits a sample")
            fitted[kind] = networks.in_whole_numbers(taps)


def with_frequencies(fitted: dict[int, Networks], crops: Sequence[Crops], pictures: int) -> Model:
    stacked = Networks._make(map(np.stack, zip(*(fitted[kind] for kind in range(spec.KIND_COUNT)), strict=True)))
    assert spec.largest_sum(stacked) < 1 << 15
    random = np.random.default_rng(len(spec.STYLES))
    families = [fit_frequencies(stacked, style, crops[style], pictures, random) for style in spec.STYLES]
    return Model(stacked, np.concatenate(families))


def _started_from(trained: RealNetworks, its_taps: np.ndarray, taps: np.ndarray, plane: int) -> RealNetworks:
    """A copy that keeps the weights of the taps that it shares with `trained`, and ignores the others."""
    is_shared = (taps[..., 0] == plane) & (taps[..., 1:] == its_taps[..., 1:]).all(-1)
    networks = copy.deepcopy(trained)
    networks.weights[0].data[:, : spec.DIFFERENCES] *= torch.from_numpy(is_shared[:, : spec.DIFFERENCES, None])
    return networks


def main(images: str, output: str, steps: str | int = _STEPS) -> None:
    torch.set_flush_denormal(True)
    crops = middles_in(images, _LARGEST_SIDE)
    table = fit_model(crops, int(steps), lambda line: print(line, flush=True)).to_bytes()
    write_atomically(Path(output), table)
    print(f"{output}: {hashlib.sha256(table).hexdigest()}")


if __name__ == "__main__":
    main(*sys.argv[1:])
