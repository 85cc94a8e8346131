"""`msdec train mrf`."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import decoded, photograph

import msdec
from msdec.evaluation.metrics import psnr
from msdec.format.settings import Layout
from msdec.reconstruct.mrf.params import load_params
from msdec.train.pixels import mosaic

pytestmark = pytest.mark.slow


def stripes(seed):
    """Nothing like a photograph: every row is constant."""
    return np.repeat(np.random.default_rng(seed).integers(90, 130, (120, 1), np.uint8), 120, 1)


def test_it_fits_unusual_pictures_and_leaves_the_other_kinds_alone(cli):
    Path("images").mkdir()
    for seed in range(3):
        Image.fromarray(stripes(seed)).save(f"images/{seed}.png")
    result = cli("train mrf images -o p.json --bits 3 --updates 60")
    assert (result.status, "grey, whole" in result.err, "a gain of" in result.err) == (0, True, True)
    stream = msdec.encode(unseen := stripes(9))
    assert psnr(unseen, decoded(stream, params="p.json")) > psnr(unseen, decoded(stream)) + 0.3
    assert load_params("p.json")[3].prior.rgb == msdec.MrfParams.default(3).prior.rgb
    with pytest.raises(msdec.SettingsError, match="M = 4"):
        decoded(msdec.encode(unseen, 4), params="p.json")


def test_it_keeps_the_starting_constants_if_it_finds_nothing_better(cli):
    Image.fromarray(photograph(grey=False)).save("a.png")
    result = cli("train mrf a.png -o p.json --bits 3 --updates 1 --from-scratch --threads 2")
    assert result.err.count("the starting constants are kept") == 6
    assert load_params("p.json") == {3: msdec.MrfParams.default(3)}


def test_a_simple_prior_has_fewer_steps_and_filters_along_one_direction(cli):
    Image.fromarray(photograph()).save("a.png")
    result = cli("train mrf a.png -o p.json --bits 4 --updates 20 --simple")
    banks = load_params("p.json")[4].prior.grey
    assert "a gain of" in next(line for line in result.err.splitlines() if "grey, whole" in line)
    assert (len(banks.whole.momenta), len(banks.sparse.momenta), np.count_nonzero(banks.whole.filters)) == (3, 4, 4)


def test_raw_frames_fit_the_prior_of_mosaics_for_other_steps(cli):
    Path("a.raw").write_bytes(mosaic(photograph(grey=False), Layout.GBRG).tobytes())
    result = cli("train mrf a.raw -o p.json --bits 3 --updates 10 --steps 2 --bayer GBRG --raw-size 192x192")
    assert (result.status, "mosaics, whole" in result.err, "grey" in result.err) == (0, True, False)
    assert len(load_params("p.json")[3].prior.mosaic.whole.momenta) == 4


def test_an_impossible_output_is_refused_before_any_work(cli):
    Image.fromarray(photograph()).save("a.png")
    assert [cli(f"train mrf a.png -o {it}").status for it in (".", "a.png", "a.png/p.json")] == [2, 2, 2]
