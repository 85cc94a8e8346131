"""The CPU's fused kernels against their definitions."""

from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from kernel_checks import check_descents, check_kernels, check_refiner
from support import CLASSICAL, RULES, cases, decoded, gap, scene

import msdec
from msdec.kernels.cpu import OPERATIONS
from msdec.kernels.verified import VerifiedKernels
from msdec.reconstruct.methods import fast
from msdec.reconstruct.operations import DEFINITIONS


@given(cases(80), st.integers(1, 24))
def test_each_kernel_agrees_with_its_definition(case, subimages):
    pixels, options = case
    check_kernels(OPERATIONS, pixels, options["bits"], options["block"], options["overflow"], subimages)
    check_descents(OPERATIONS, pixels, options["bits"], options["block"], options["overflow"], subimages)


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
    kernels = VerifiedKernels(replace(OPERATIONS, smooth=broken), torch.device("cpu"))
    seen = msdec.observe(msdec.encode(scene(20, 20)), "cpu")
    with pytest.warns(msdec.MsdecWarning, match="smooth kernel"):
        assert gap(fast(seen, kernels.operations).picture, fast(seen, DEFINITIONS).picture) <= 1
    assert kernels.refused == {"smooth"}
