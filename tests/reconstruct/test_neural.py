"""The shipped refiners, and weights files."""

import cv2
import numpy as np
import pytest
import safetensors.torch
import torch
from archives import pack
from support import GOLDEN, METHODS, NEURAL, PATTERNS, RULES, as_array, decoded, gap, photograph, scene

import msdec
from msdec.evaluation.metrics import psnr
from msdec.format.settings import Layout
from msdec.reconstruct.demosaic import demosaic
from msdec.reconstruct.neural.weights import read_tensors, shipped, write_tensors
from msdec.train.pixels import mosaic, to_grey


def leads(pixels, stream, method, margin):
    """Whether `method` beats `mrf`, and `mrf` with the paper's prior by `margin` decibels."""
    ours, fitted = (psnr(pixels, decoded(stream, it)) for it in (method, "mrf"))
    return ours > max(fitted, psnr(pixels, decoded(stream, params="paper")) + margin)


@pytest.mark.parametrize("grey", [True, False])
@pytest.mark.parametrize("options", [{"bits": 2}, {"bits": 4}, *({"overflow": rule} for rule in RULES)])
@pytest.mark.parametrize("method", NEURAL)
def test_it_beats_mrf(grey, options, method):
    pixels = photograph(grey)
    stream = msdec.encode(pixels, **options)
    assert leads(pixels, stream, method, 0.3)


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
    stream = msdec.encode(pixels, bayer=pattern)
    assert leads(pixels, stream, "neural", 1)
    neural, mrf = (decoded(stream, method) for method in ("neural", "mrf"))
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
    result = decoded(msdec.encode(pixels, bayer="GRBG"), "neural", weights=shipped(1))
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
    facts, tensors = read_tensors(shipped(1), "refiner", 1)
    (tmp_path / "cut").write_bytes(shipped(1).read_bytes()[:-9])
    torch.save(tensors, tmp_path / "pickle")
    safetensors.torch.save_file(tensors, tmp_path / "foreign")
    write_tensors(tmp_path / "mismatched", "refiner", 1, facts, tensors | {"head.bias": torch.zeros(2)})
    write_tensors(tmp_path / "nan", "refiner", 1, facts, tensors | {"head.bias": torch.full((9,), torch.nan)})
    for path in [*tmp_path.iterdir(), tmp_path / "missing", shipped(3), shipped(4)]:
        with pytest.raises(msdec.WeightsError, match=path.name):
            decoded(msdec.encode(scene(9, 9)), "neural", weights=path)
    write_tensors(tmp_path / "newer", "refiner", 5, facts | {"version": 5}, tensors)
    with pytest.raises(msdec.NewerVersionError):
        msdec.Decoder("neural", weights=tmp_path / "newer")
    assert sum(path.stat().st_size for path in map(shipped, (1, 3, 4))) < 8e6


def test_the_network_demosaics_better_than_the_filter_does():
    pixels = photograph(grey=False)
    stream = msdec.encode(mosaic(pixels, Layout.GRBG), bayer="GRBG")
    filtered = demosaic(msdec.decode(stream, "neural", "cpu")[None], Layout.GRBG, None, None)
    assert psnr(pixels, decoded(stream, "neural", demosaic=True)) > psnr(pixels, as_array(filtered[0])) + 0.3


@pytest.mark.parametrize("layout", ["grey", "rgb", "RGGB"])
def test_the_small_network_keeps_up_with_the_mrf_on_crisp_text_and_as_a_users_own_file(layout):
    page = np.full((150, 240, 3), 198, np.uint8)
    for row in range(9):
        cv2.putText(
            page, "File  Edit  View  Options  Help", (5, 14 + 16 * row), cv2.FONT_HERSHEY_PLAIN, 0.8, (9, 9, 120)
        )
    pixels = {"grey": to_grey(page), "rgb": page, "RGGB": mosaic(page, Layout.RGGB)}[layout]
    stream = msdec.encode(pixels, bayer={"RGGB": layout}.get(layout))
    whole = decoded(stream, "neural-lite")
    assert psnr(pixels, whole) > psnr(pixels, decoded(stream))
    assert gap(decoded(stream, "neural-lite", memory=2_000_000), whole) <= 1
    own = shipped({"grey": 1, "rgb": 3, "RGGB": 4}[layout], "-lite")
    assert np.array_equal(decoded(stream, "neural-lite", weights=own), whole)


@pytest.mark.parametrize("layout", ["grey", "rgb", "RGGB"])
def test_the_methods_keep_their_order_in_every_layout(layout):
    truth = photograph(grey=layout == "grey")
    stream = msdec.encode(mosaic(truth, Layout.RGGB), bayer=layout) if layout == "RGGB" else msdec.encode(truth)
    scores = [psnr(truth, decoded(stream, method, demosaic=True)) for method in METHODS]
    assert scores == sorted(scores)


def test_a_file_keeps_the_prior_that_its_network_follows(tmp_path):
    facts, tensors = read_tensors(shipped(1, "-lite"), "refiner", 3)
    facts["mrf"]["bits"]["3"]["gamma"] *= 5
    write_tensors(tmp_path / "stiffer", "refiner", 3, facts, tensors)
    stream = msdec.encode(photograph())
    assert gap(decoded(stream, "neural-lite", weights=tmp_path / "stiffer"), decoded(stream, "neural-lite")) > 1
    del facts["mrf"]["bits"]["3"]
    write_tensors(tmp_path / "lacking", "refiner", 3, facts, tensors)
    with pytest.raises(msdec.WeightsError, match="lacks a fitted prior"):
        msdec.Decoder("neural-lite", weights=tmp_path / "lacking")


def test_each_stream_takes_the_weights_that_fit_it(cli):
    grey, rgb, bayer = (GOLDEN / f"{name}.safetensors" for name in ("tiny", "tiny-rgb", "tiny-bayer"))
    kinds = [(1, {}, grey), (3, {}, rgb), (3, {"chroma": "420"}, grey), (1, {"bayer": "GRBG"}, bayer)]
    streams = [msdec.encode(scene(20, 24, channels), **options) for channels, options, _ in kinds]
    together = msdec.decode(streams, "neural", "cpu", weights=[bayer, rgb, grey])
    for stream, picture, (*_, own) in zip(streams, together, kinds, strict=True):
        assert torch.equal(picture, msdec.decode(stream, "neural", "cpu", weights=own))
    pack("in", {f"{index}.msh": stream for index, stream in enumerate(streams)})
    assert cli(f"decode in -o out --method neural --weights {grey} --weights {rgb}").status == 0
    with pytest.raises(msdec.WeightsError, match=r"cover RGB.*cover Bayer.*this stream is colour in 4:2:0.*--grey"):
        msdec.decode(streams[2], "neural", "cpu", weights=[rgb, bayer])
    with pytest.raises(msdec.SettingsError, match="weights must be"):
        msdec.Decoder("neural", weights=[])
