"""The scores against an independent oracle."""

import pytest
from skimage.metrics import structural_similarity
from support import decoded, photograph

import msdec
from msdec.evaluation.metrics import ssim


def test_ssim_is_scikit_images():
    x, y = photograph(), decoded(msdec.encode(photograph()))
    assert ssim(x, y) == pytest.approx(
        structural_similarity(x, y, gaussian_weights=True, use_sample_covariance=False), abs=1e-4
    )
