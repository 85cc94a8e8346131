"""The classical methods against independent oracles."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
import torch
from support import CLASSICAL, decoded, gap, photograph, scene

import msdec
from msdec.evaluation.metrics import psnr
from msdec.format.settings import Layout
from msdec.kernels.cpu import OPERATIONS
from msdec.reconstruct.neural.weights import read_tensors, shipped, write_tensors
from msdec.reconstruct.operations import DEFINITIONS
from msdec.reconstruct.sequence.weights import SHIPPED
from msdec.reconstruct.wls import Smoothing
from msdec.train.pixels import mosaic


@pytest.mark.parametrize("operations", [DEFINITIONS, OPERATIONS])
@pytest.mark.parametrize("rounds", [1, 3])
def test_the_smoother_is_opencvs(operations, rounds):
    guide, values = photograph()[:75, :101].copy(), scene(75, 101).astype(np.float32)
    first_strength = Smoothing(4, 12, rounds).schedule[0]
    theirs = cv2.ximgproc.fastGlobalSmootherFilter(guide, values, first_strength, 12, None, 0.25, rounds)
    ours = operations.smooth(
        torch.tensor(values)[None, None], torch.tensor(guide)[None, None], Smoothing(4, 12, rounds)
    )
    assert gap(ours[0, 0], theirs) < 0.01


@pytest.mark.parametrize("bits", range(2, 7))
def test_each_method_beats_the_one_before(bits):
    first, second, third = (psnr(photograph(), decoded(msdec.encode(photograph(), bits), it)) for it in CLASSICAL)
    assert first < second < third


@pytest.mark.parametrize("block", [2, 3, 4])
@pytest.mark.parametrize("bits", range(2, 7))
@pytest.mark.parametrize("subimages", [2, 3, None])
def test_under_wrap_a_sky_stays_bright_and_a_night_black(bits, block, subimages):
    for value in (255, 250, 240, 12, 3, 0):
        flat = np.full((31, 32), value, np.uint8)
        assert gap(decoded(msdec.encode(flat, bits, block, "wrap"), subimages=subimages), flat) < 256 >> bits


@pytest.mark.parametrize(("rule", "value"), [("subtract", 0), ("clamp", 255)])
@pytest.mark.parametrize("method", ["fast", "mrf"])
def test_wide_intervals_do_not_drag_black_or_white_towards_grey(rule, value, method):
    flat = np.full((30, 30), value, np.uint8)
    assert abs(decoded(msdec.encode(flat, overflow=rule), method).mean() - value) < 17


@pytest.mark.parametrize("method", ["fast", "mrf"])
@pytest.mark.parametrize("subimages", [1, 4, None])
def test_channels_decoded_together_beat_channels_apart(method, subimages):
    pixels = photograph(grey=False)
    apart = [decoded(msdec.encode(pixels[..., channel]), method, subimages=subimages) for channel in range(3)]
    together = decoded(msdec.encode(pixels), method, subimages=subimages)
    assert psnr(pixels, together) > psnr(pixels, np.stack(apart, -1)) + (0 if subimages else 0.5)


@pytest.mark.parametrize("method", ["fast", "mrf"])
def test_a_flat_region_shows_no_lines_and_no_grid(method):
    for value in range(256):
        assert np.ptp(decoded(msdec.encode(np.full((60, 60), value, np.uint8)), method)[15:-15, 15:-15]) == 0


def test_demosaicing_beats_bilinear_by_two_decibels():
    pixels = photograph(grey=False)
    stream = msdec.encode(mosaic(pixels, Layout.RGGB), 6, bayer="RGGB")
    bilinear = cv2.cvtColor(decoded(stream), cv2.COLOR_BayerRGGB2RGB)
    assert psnr(pixels, decoded(stream, demosaic=True)) > psnr(pixels, bilinear) + 2


def assert_within_its_intervals(stream, picture):
    seen = msdec.observe(stream, "cpu")
    assert ((seen.low[0] <= picture) & (picture <= seen.high[0])).all()


@pytest.mark.parametrize("kernels", ["numba", "torch"])
@pytest.mark.parametrize("name", ["sigma", "gamma", "threshold", "alpha", "huber"])
def test_the_bound_holds_whatever_the_constants(monkeypatch, name, kernels):
    monkeypatch.setenv("MSDEC_KERNELS", kernels)
    streams = [msdec.encode(scene(20, 41, channels)) for channels in (1, 3)]
    for usual in (msdec.MrfParams.default(), msdec.MrfParams.paper()):
        for value in (1e20, 1e39, 1.7e308):
            pictures = msdec.decode(streams, "mrf", "cpu", params=replace(usual, **{name: value}))
            for pair in zip(streams, pictures, strict=True):
                assert_within_its_intervals(*pair)
    with pytest.raises(msdec.SettingsError, match=name):
        replace(usual, **{name: 10**400})


@pytest.mark.parametrize("kernels", ["numba", "torch"])
def test_the_bound_holds_whatever_the_weights(monkeypatch, tmp_path, kernels):
    monkeypatch.setenv("MSDEC_KERNELS", kernels)
    for name, source in (("refiner", shipped(1, "-lite")), ("sequence", SHIPPED)):
        facts, tensors = read_tensors(source, name, 3)
        write_tensors(tmp_path / name, name, facts["version"], facts, {key: it * 1e30 for key, it in tensors.items()})
    camera = msdec.SequenceDecoder(
        "neural-lite", "cpu", weights=tmp_path / "refiner", sequence_weights=tmp_path / "sequence"
    )
    for frame in range(3):
        stream = msdec.encode(scene(20, 41), frame=frame)
        assert_within_its_intervals(stream, camera.decode(stream))
