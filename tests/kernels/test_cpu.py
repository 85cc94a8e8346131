"""The CPU's fused kernels against their definitions."""

import importlib
import itertools
from dataclasses import asdict, replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from kernel_checks import check_descent, check_descents, check_kernels, check_refiner
from support import CLASSICAL, RULES, cases, decoded, gap, noise, scene

import msdec
from msdec.kernels.cpu import OPERATIONS
from msdec.kernels.cpu.mrf import descent
from msdec.kernels.verified import VerifiedKernels
from msdec.nn import WLS
from msdec.reconstruct.mrf.field import field_for, kind_of
from msdec.reconstruct.mrf.prior import LIMITS
from msdec.reconstruct.neural.weights import load_weights
from msdec.reconstruct.operations import DEFINITIONS
from msdec.weights import FOLDER

refining = importlib.import_module("msdec.kernels.cpu.refine")  # the package gives that name to its function


@given(cases(80), st.integers(1, 24))
def test_each_kernel_agrees_with_its_definition(case, subimages):
    pixels, options = case
    check_kernels(OPERATIONS, pixels, options["bits"], options["block"], options["overflow"], subimages)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(descent, "TYPES", (np.float32,))
        check_descents(OPERATIONS, pixels, options["bits"], options["block"], options["overflow"], subimages)


def types_used(monkeypatch):
    """Returns a list that is filled with the type of each pass of the MRF's kernel."""
    used, run = [], descent._descend
    monkeypatch.setattr(descent, "_descend", lambda *it: used.append(it[1].filters.dtype) or run(*it))
    return used


def harsh_picture(channels):
    pixels = np.concatenate([scene(24, 70, 3), noise(9, 70, 3), noise(9, 70, 3) // 128 * 255])
    pixels[4:16, 40:] = 201
    return pixels if channels == 3 else pixels[..., 1]


def solved_both_ways(seen, params):
    field = field_for(params, seen.quantiser, kind_of(seen.low.shape[1], seen.layout)).to(seen.low.device)
    return [it.solve_mrf(seen, field, it) for it in (OPERATIONS, DEFINITIONS)]


@pytest.mark.parametrize("channels", [1, 3])
def test_the_shipped_prior_is_solved_in_int16(monkeypatch, channels):
    seen = msdec.observe(msdec.encode(harsh_picture(channels)), "cpu")
    used = types_used(monkeypatch)
    check_descent(OPERATIONS, seen, msdec.MrfParams.default(), tolerance=0.5)
    assert gap(*solved_both_ways(seen, msdec.MrfParams.default())) <= 1
    assert used == [np.int16, np.int16]


@pytest.mark.parametrize("seed", range(60))
def test_anybodys_constants_give_their_picture_within_a_grey_value(seed):
    random, bits = np.random.default_rng(seed), 2 + seed % 5
    params = (msdec.MrfParams.paper if seed % 4 == 3 else msdec.MrfParams.default)(bits)
    scaled = {
        name: getattr(params, name) * random.lognormal(0, 0.7) for name in ("sigma", "gamma", "threshold", "huber")
    }
    params = replace(params, steps=int(random.integers(9)), **scaled)
    if params.prior and seed % 2:
        prior = asdict(params.prior)
        for name, kind in itertools.product(LIMITS, ("grey", "rgb")):
            part = np.array(prior[kind]["whole"][name])
            prior[kind]["whole"][name] = (part * random.lognormal(0, 0.3, part.shape)).clip(*LIMITS[name]).tolist()
        params = replace(params, prior=prior)
    seen = msdec.observe(msdec.encode(harsh_picture(1 + 2 * (seed % 3 == 0)), bits=bits), "cpu")
    assert gap(*solved_both_ways(seen, params)) <= 1


def test_a_descent_that_leaves_the_range_of_int16_is_taken_again_in_float32(monkeypatch):
    seen = msdec.observe(msdec.encode(harsh_picture(1)), "cpu")
    params = msdec.MrfParams.default()
    field = field_for(params, seen.quantiser, kind_of(1, None)).to(seen.low.device)
    far_start, used = 255 - seen.low, types_used(monkeypatch)
    ours, definition = (it.descend(seen, far_start, field) for it in (OPERATIONS, DEFINITIONS))
    assert used == [np.int16, np.float32]
    assert (ours - definition).abs().max() < 0.02


@given(st.integers(1, 30), st.integers(1, 30), st.sampled_from([(16, 16, 1), (32, 48, 2), (48, 32, 3), (12, 16, 1)]))
def test_the_fused_network_agrees_with_its_definition(height, width, trunk):
    settings = 2 + width % 3, 3, RULES[height % 4], (9, 9, 4)[width // 3 % 3]
    shape = height, width, (1, 3, 4)[(height + width) % 3]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(refining, "_is_faithful", lambda *_: True)
        kind = {"follows": width % 2 == 0, "denoises": height % 3 == 0}
        check_refiner(OPERATIONS, shape, trunk, settings, **kind, tolerance=0.25)  # it works in int16


def refined_both_ways(change):
    """Returns the greatest difference from the definition of the shipped network, once changed; and if int16 served."""
    network, seen = load_weights(FOLDER / "grey.safetensors").network, msdec.observe(msdec.encode(scene(40, 50)), "cpu")
    with torch.no_grad():
        change(network)
        ours, definition = (it.refine(seen, network, None, False).samples for it in (OPERATIONS, DEFINITIONS))
    return (ours - definition).abs().max(), refining._prepared[network][seen.layout] is not None


def test_the_scale_of_a_networks_features_does_not_matter():
    def rescale(network):
        for block in network.blocks:
            weight, bias, mix, _ = block.parameters()
            factors = torch.logspace(-6, 6, len(bias))
            weight *= factors[:, None, None, None]
            bias *= factors
            mix /= factors[:, None, None]

    difference, is_int16 = refined_both_ways(rescale)
    assert is_int16
    assert difference < 0.25


def test_a_network_whose_large_features_cancel_is_left_to_pytorch():
    def cancel(network):
        weight, bias, mix, _ = network.blocks[0].parameters()
        weight[1], bias[:2] = weight[0], 100_000
        mix[:, 1] = -mix[:, 0]

    assert refined_both_ways(cancel) == (0, False)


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
        assert gap(*(WLS().estimate(seen, it).picture for it in (kernels.operations, DEFINITIONS))) <= 1
    assert kernels.refused == {"smooth"}
