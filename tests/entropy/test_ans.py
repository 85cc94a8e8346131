"""The `ans` coder. `test_coders.py` has its round trips and its small golden streams."""

import random
from dataclasses import replace

import numpy as np
import pytest
from forging import mutate
from hypothesis import given
from reference_decoder import decode_levels
from support import GOLDEN, cases, levels_by_the_book, noise, photograph, scene

import msdec
from msdec.entropy.ans import model
from msdec.entropy.ans.definition import decode_stripe
from msdec.entropy.ans.stripes import stripes_of
from msdec.entropy.frame import coded_levels
from msdec.format.container import write_stream
from msdec.format.source import read_payloads
from tools.tables.ans.__main__ import fit_model


def by_the_definition(payloads):
    (stripe,) = stripes_of(payloads.header)
    return decode_stripe(payloads.header, stripe, payloads.segments)


@pytest.mark.slow
@given(cases(30, (2, 3, 4), (3,)))
def test_the_kernels_agree_with_the_definition(case):
    pixels, options = case
    payloads = read_payloads(msdec.encode(pixels, **options | {"coder": "ans"}))
    assert np.array_equal(by_the_definition(payloads), coded_levels(payloads).levels)


def test_they_agree_on_forged_parts_too():
    rng, sound, refused = random.Random(0), read_payloads(msdec.encode(scene(18, 60), coder="ans"), 2), 0
    for _ in range(60):
        forged = replace(sound, segments=[sound.segments[0], mutate(rng, sound.segments[1])[:120]])
        ours = coded_levels(forged, allow_partial=True)
        if ours.problem:
            refused += 1
            with pytest.raises(msdec.DamagedError):
                by_the_definition(forged)
        else:
            assert np.array_equal(ours.levels, by_the_definition(forged))
    assert 0 < refused < 60


def striped():
    """Three stripes: two of 32 lanes, the first with a first subimage of noise, and one of a single lane."""
    pixels = scene(2 * 4104 + 40, 16, 3)
    pixels[:4104:3, ::3] = np.where(noise(1368, 6, 3) > 127, 255, 0)
    pixels[4104:] //= 64
    return pixels


@pytest.mark.slow
def test_a_golden_stream_of_several_stripes():
    data, expected = (GOLDEN / "ans-stripes.msh").read_bytes(), levels_by_the_book(striped())
    assert [stripe.lanes for stripe in stripes_of(msdec.info(data))] == [32, 32, 1]
    assert msdec.encode(striped(), coder="ans") == data
    assert np.array_equal(coded_levels(read_payloads(data)).levels, expected)
    first = read_payloads(data, 1)
    stopped = write_stream(first.header, first.segments)
    assert np.array_equal(np.array(decode_levels(stopped))[:, ::3, ::3], expected[:, ::3, ::3])


@pytest.mark.parametrize("grey", [True, False])
@pytest.mark.parametrize("options", [{}, {"bits": 2}, {"bits": 4}, {"overflow": "wrap"}, {"overflow": "subtract"}])
def test_it_is_smaller_than_range(grey, options):
    ours, theirs = (len(msdec.encode(photograph(grey), coder=coder, **options)) for coder in ("ans", "range"))
    assert ours < 0.98 * theirs


@pytest.mark.parametrize("channels", [1, 3])
def test_a_flat_frame_of_any_value_costs_next_to_nothing(channels):
    frames = (np.full((512, 512, channels), value, np.uint8) for value in range(0, 256, 3))
    assert max(len(msdec.encode(frame, coder="ans")) for frame in frames) < 0.03 * 512 * 512 / 8


@pytest.mark.parametrize("shape", [(1, 1), (2, 900), (5000, 3), (64, 64, 3)])
def test_nothing_costs_more_than_stored_levels(shape):
    pixels = np.where(noise(*shape) > 127, 255, 0).astype(np.uint8)
    assert len(msdec.encode(pixels, 4, coder="ans")) <= 123 + pixels.size


@pytest.mark.parametrize("options", [{"bits": 5}, {"block": 2}, {"block": 4}])
def test_other_settings_are_refused_in_favour_of_range(options):
    with pytest.raises(msdec.SettingsError, match="use the range coder"):
        msdec.encode(scene(9, 9), coder="ans", **options)


def test_the_table_keeps_every_sum_in_sixteen_bits_and_every_rank_possible():
    networks, frequencies = model.load_model(1)
    assert model.largest_sum(networks) < 1 << 15
    assert frequencies.min() >= 1
    assert (frequencies.sum(2) == 1 << model.PRECISION).all()
    assert len(model.load_model(1).to_bytes()) < 10**6


@pytest.mark.exhaustive
@pytest.mark.slow
def test_fitting_gives_a_table_of_that_shape(monkeypatch):
    monkeypatch.setattr("tools.tables.ans.pictures.SIDE", 24)
    fitted = fit_model([photograph(grey=False)], 24, lambda _: None)
    assert len(fitted.to_bytes()) == len(model.load_model(1).to_bytes())
    assert np.array_equal(fitted.networks.taps, model.load_model(1).networks.taps)
