"""The classical methods against independent oracles, and the fused kernels against their definitions."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from kernel_checks import check_kernels, check_refiner
from skimage.metrics import structural_similarity
from support import CLASSICAL, RULES, cases, decoded, gap, photograph, scene

import msdec
from msdec.evaluation.metrics import psnr, ssim
from msdec.format.settings import Layout
from msdec.kernels.cpu import OPERATIONS
from msdec.kernels.select import verified
from msdec.reconstruct.operations import DEFINITIONS
from msdec.reconstruct.wls import Smoothing
from msdec.train.corpus import mosaic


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


def test_ssim_is_scikit_images():
    x, y = photograph(), decoded(msdec.encode(photograph()))
    assert ssim(x, y) == pytest.approx(
        structural_similarity(x, y, gaussian_weights=True, use_sample_covariance=False), abs=1e-4
    )


@given(cases(80), st.integers(1, 24))
def test_each_kernel_agrees_with_its_definition(case, subimages):
    pixels, options = case
    check_kernels(OPERATIONS, pixels, options["bits"], options["block"], options["overflow"], subimages)


@given(st.integers(1, 30), st.integers(1, 30), st.sampled_from([(16, 16, 1), (32, 48, 2), (48, 32, 3), (12, 16, 1)]))
def test_the_fused_network_agrees_with_its_definition(height, width, trunk):
    settings = 2 + width % 3, 3, RULES[height % 4], (9, 9, 4)[width // 3 % 3]
    check_refiner(OPERATIONS, (height, width, (1, 3, 4)[(height + width) % 3]), trunk, settings, follows=width % 2 == 0)


@given(cases(), st.sampled_from(CLASSICAL), st.sampled_from([1, 3, None]))
def test_both_paths_give_the_same_picture(case, method, subimages):
    data = msdec.encode(case[0], **case[1])
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MSDEC_KERNELS", "torch")
        eager = decoded(data, method, subimages=subimages)
    assert gap(eager, decoded(data, method, subimages=subimages)) <= 1


@pytest.mark.parametrize("broken", [lambda values, *_: values, lambda *_: 1 / 0])
def test_a_broken_kernel_is_replaced_with_a_warning(broken):
    with pytest.warns(msdec.MsdecWarning, match="smooth kernel"):
        assert verified(replace(OPERATIONS, smooth=broken), torch.device("cpu")) == replace(
            OPERATIONS, smooth=DEFINITIONS.smooth
        )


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
def test_wide_bins_do_not_drag_black_or_white_towards_grey(rule, value, method):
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
