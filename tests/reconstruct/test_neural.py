"""The shipped refiners, and weights files."""

import cv2
import numpy as np
import pytest
import safetensors.torch
import torch
from support import NEURAL, PATTERNS, RULES, as_array, decoded, gap, photograph, scene

import msdec
from msdec.evaluation.metrics import psnr
from msdec.format.settings import Layout
from msdec.reconstruct.demosaic import demosaic
from msdec.reconstruct.drawings import Shares, blend, drawn
from msdec.reconstruct.neural.refine import refine
from msdec.reconstruct.neural.weights import (
    LITE_MRF_SHARES,
    SHIPPED,
    SHIPPED_LITE,
    load_weights,
    read_tensors,
    write_tensors,
)
from msdec.train.corpus import mosaic, to_grey


@pytest.mark.parametrize("grey", [True, False])
@pytest.mark.parametrize("options", [{"bits": 2}, {"bits": 4}, *({"overflow": rule} for rule in RULES)])
@pytest.mark.parametrize("method", NEURAL)
def test_it_beats_mrf(grey, options, method):
    pixels = photograph(grey)
    stream = msdec.encode(pixels, **options)
    assert psnr(pixels, decoded(stream, method)) > psnr(pixels, decoded(stream, "mrf")) + 0.3


@pytest.mark.parametrize("layout", ["grey", "rgb", "RGGB"])
@pytest.mark.parametrize(("paper", "ink"), [((255, 255, 255), (0, 0, 0)), ((40, 42, 54), (240, 200, 90))])
def test_it_beats_mrf_on_text_in_a_font_that_it_never_saw(layout, paper, ink):
    page = np.full((120, 240, 3), paper, np.uint8)
    for row, line in enumerate(["Gate 4, north: 21.5 C", "2031-07-09 14:52:08", "The quick brown fox jumps"] * 2):
        cv2.putText(page, line, (5, 16 + 19 * row), cv2.FONT_HERSHEY_SIMPLEX, 0.5, ink, 1, cv2.LINE_AA)
    pixels = {"grey": to_grey(page), "rgb": page, "RGGB": mosaic(page, Layout.RGGB)}[layout]
    stream = msdec.encode(pixels, bayer=layout if layout in PATTERNS else None)
    assert psnr(pixels, decoded(stream, "neural")) > psnr(pixels, decoded(stream, "mrf"))


@pytest.mark.parametrize("shape", [(40, 41), (40, 41, 3)])
@pytest.mark.parametrize("method", NEURAL)
def test_flat_stays_flat_to_the_border(shape, method):
    for value in range(0, 256, 5):
        result = decoded(msdec.encode(np.full(shape, value, np.uint8)), method)
        assert np.ptp(result, axis=(0, 1)).max() == 0
        assert abs(result.mean() - value) <= 3


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("shape", [(100, 100), (99, 101)])
def test_a_mosaic_gains_up_to_its_last_row_and_column(pattern, shape):
    pixels = mosaic(photograph(grey=False)[: shape[0], : shape[1]], Layout(pattern))
    neural, mrf = (decoded(msdec.encode(pixels, bayer=pattern), method) for method in ("neural", "mrf"))
    assert psnr(pixels, neural) > psnr(pixels, mrf) + 1
    last = np.ones(shape, bool)
    last[:-1, :-1] = False
    assert psnr(pixels[last], neural[last]) > psnr(pixels[last], mrf[last])


@pytest.mark.parametrize("shape", [(40, 42), (41, 43), (7, 9)])
def test_a_mosaic_of_one_colour_stays_flat(shape):
    for colour in np.random.default_rng(0).integers(256, size=(20, 3)):
        pixels = mosaic(np.full((*shape, 3), colour, np.uint8), Layout.RGGB)
        result = decoded(msdec.encode(pixels, bayer="RGGB"), "neural")
        assert [np.ptp(result[y::2, x::2]) for y in (0, 1) for x in (0, 1)] == [0] * 4


def test_grey_weights_serve_a_mosaic_plane_by_plane():
    pixels = scene(31, 40)
    result = decoded(msdec.encode(pixels, bayer="GRBG"), "neural", weights=SHIPPED[1])
    assert np.array_equal(result[1::2, ::2], decoded(msdec.encode(pixels[1::2, ::2]), "neural"))


def test_borders_gain_as_the_interior_does():
    pixels = photograph()[:100, :101]
    rim = np.ones(pixels.shape, bool)
    rim[2:-2, 2:-2] = False
    neural, mrf = (decoded(msdec.encode(pixels), method) for method in ("neural", "mrf"))
    assert psnr(pixels[rim], neural[rim]) > psnr(pixels[rim], mrf[rim]) + 0.5


@pytest.mark.parametrize("options", [{"bits": 5}, {"block": 2}])
def test_an_uncovered_setting_names_the_ways_out(options):
    with pytest.raises(msdec.WeightsError, match=r"--method mrf.*msdec train refiner"):
        decoded(msdec.encode(scene(9, 9), **options), "neural")
    with pytest.raises(msdec.WeightsError, match="--bayer"):
        decoded(msdec.encode(scene(9, 9), bayer="RGGB", **options), "neural")


def test_wrong_weights_are_refused(tmp_path):
    facts, tensors = read_tensors(SHIPPED[1], "refiner", 1)
    (tmp_path / "cut").write_bytes(SHIPPED[1].read_bytes()[:-9])
    torch.save(tensors, tmp_path / "pickle")
    safetensors.torch.save_file(tensors, tmp_path / "foreign")
    write_tensors(tmp_path / "mismatched", "refiner", 1, facts, tensors | {"head.bias": torch.zeros(2)})
    write_tensors(tmp_path / "nan", "refiner", 1, facts, tensors | {"head.bias": torch.full((9,), torch.nan)})
    for path in [*tmp_path.iterdir(), tmp_path / "missing", SHIPPED[3], SHIPPED[4]]:
        with pytest.raises(msdec.WeightsError, match=path.name):
            decoded(msdec.encode(scene(9, 9)), "neural", weights=path)
    write_tensors(tmp_path / "newer", "refiner", 3, facts | {"version": 3}, tensors)
    with pytest.raises(msdec.NewerVersionError):
        msdec.Decoder("neural", weights=tmp_path / "newer")
    assert sum(path.stat().st_size for path in SHIPPED.values()) < 8e6


def test_the_network_demosaics_better_than_the_filter_does():
    pixels = photograph(grey=False)
    stream = msdec.encode(mosaic(pixels, Layout.GRBG), bayer="GRBG")
    filtered = demosaic(msdec.decode(stream, "neural", "cpu")[None], Layout.GRBG, None, None)
    assert psnr(pixels, decoded(stream, "neural", demosaic=True)) > psnr(pixels, as_array(filtered[0])) + 0.3


@pytest.mark.parametrize("layout", ["grey", "rgb", "RGGB"])
def test_on_crisp_text_the_mrf_helps_and_on_a_photograph_it_stays_out(layout):
    page = np.full((150, 240, 3), 198, np.uint8)
    for row in range(9):
        cv2.putText(
            page, "File  Edit  View  Options  Help", (5, 14 + 16 * row), cv2.FONT_HERSHEY_PLAIN, 0.8, (9, 9, 120)
        )
    stream, photo = (
        msdec.encode(
            {"grey": to_grey(it), "rgb": it, "RGGB": mosaic(it, Layout.RGGB)}[layout],
            bayer={"RGGB": layout}.get(layout),
        )
        for it in (page, photograph(grey=False))
    )
    assert drawn(msdec.observe(stream, "cpu"), Shares(0, 0, 1)).mean() > 0.5
    assert drawn(msdec.observe(photo, "cpu"), Shares(0, 0, 1)).max() == 0
    whole = decoded(stream, "neural-lite")
    assert gap(decoded(stream, "neural-lite", memory=2_000_000), whole) <= 1
    alone = decoded(stream, "neural-lite", weights=SHIPPED_LITE[{"grey": 1, "rgb": 3, "RGGB": 4}[layout]])
    assert psnr(decoded(stream), whole) > psnr(decoded(stream), alone) + 3


def test_the_mrf_around_a_caption_is_as_on_the_whole_picture():
    pixels = np.tile(photograph(), (2, 2))
    pixels[90:170, 60:200] = 230
    for row in range(4):
        cv2.putText(pixels, "Gate 4, north", (64, 106 + 19 * row), cv2.FONT_HERSHEY_SIMPLEX, 0.55, 20)
    stream = msdec.encode(pixels)
    seen = msdec.observe(stream, "cpu")
    weights = drawn(seen, LITE_MRF_SHARES[1])
    assert 0 < (weights > 0).float().mean() < 0.3
    estimate = refine(seen, load_weights(SHIPPED_LITE[1]).network).estimate
    whole = blend(seen, estimate, msdec.decode(stream, "mrf", "cpu")[None], weights)
    assert gap(decoded(stream, "neural-lite"), as_array(whole[0])) <= 1


@pytest.mark.parametrize("bayer", [None, "RGGB"])
def test_the_mrf_helps_the_small_network_on_a_clear_sky(bayer):
    rows, columns = np.indices((150, 180))
    sky = np.stack([220 + rows / 9, 110 + columns / 8 - rows / 20, 60 + rows / 6], -1)
    pixels = (sky + np.random.default_rng(0).normal(0, 0.7, sky.shape)).round().astype(np.uint8)
    pixels = mosaic(pixels, Layout.RGGB) if bayer else pixels
    stream = msdec.encode(pixels, bayer=bayer)
    alone = decoded(stream, "neural-lite", weights=SHIPPED_LITE[4 if bayer else 3])
    assert psnr(pixels, decoded(stream, "neural-lite")) > psnr(pixels, alone) + 0.2
