"""The `micro` coder: its tables, its edges, and payloads that no encoder wrote."""

import random
from itertools import product

import numpy as np
import pytest
from reference_decoder import decode_levels
from support import PATTERNS, levels_by_the_book, noise, photograph, scene

import msdec
from msdec.entropy.frame import read_frame
from msdec.entropy.micro.model import BITS, LEAST_RANGE, micro_model
from msdec.format.container import write_stream
from msdec.format.settings import Quantiser
from msdec.format.source import parse
from tools.tables.micro import predictors
from tools.tables.micro.__main__ import fit_model

LAYOUTS = [{}, {"chroma": "420"}, {"chroma": "444"}, *({"bayer": it} for it in PATTERNS[:2])]


def picture_for(options, height, width):
    return noise(height, width, 3, seed=width) if "chroma" in options else noise(height, width, seed=height)


def check_model(model, bits):
    quantiser = Quantiser(bits)
    assert (np.diff(model.costs) < 0).all()
    assert (model.costs[:, -1] == 0).all()
    assert model.costs.max() < LEAST_RANGE
    for subimage, taps in enumerate(model.taps):
        assert taps[:, 2].sum() == 128 >> bits
        overshoot = -quantiser.top * taps[:, 2].clip(max=0).sum() + abs(model.biases[subimage])
        assert overshoot <= predictors.HEADROOM


@pytest.mark.parametrize("bits", BITS)
def test_the_table_has_the_bounds_that_the_three_encoders_rest_on(bits):
    check_model(micro_model(bits, 1), bits)


@pytest.mark.exhaustive
def test_fitting_gives_such_a_table(monkeypatch):
    monkeypatch.setattr(predictors, "_RESTARTS", 0)
    monkeypatch.setattr(predictors, "_SEARCHED_SAMPLES", 2000)
    monkeypatch.setattr(predictors._Search, "descend", lambda search, weights: search._trial(weights))
    model = fit_model(photograph()[None], 3)
    check_model(model, 3)
    assert [it.shape for it in model[1:]] == [it.shape for it in micro_model(3, 1)[1:]]


@pytest.mark.slow
@pytest.mark.parametrize("options", LAYOUTS)
def test_every_small_size_has_the_levels_of_range_and_repacks_to_its_bytes(options):
    for height, width in product([1, 2, 3, 4, 5, 7, 8, 13], repeat=2):
        pixels = picture_for(options, height, width)
        micro, other = (msdec.encode(pixels, coder=coder, **options) for coder in ("micro", "range"))
        assert (msdec.repack(micro, "range"), msdec.repack(other, "micro")) == (other, micro)
        assert decode_levels(micro) == decode_levels(other)


@pytest.mark.parametrize("options", LAYOUTS[:3])
def test_every_prefix_decodes(options):
    pixels = picture_for(options, 20, 23)
    micro, other = (msdec.encode(pixels, coder=coder, **options) for coder in ("micro", "range"))
    progressive, fed = msdec.ProgressiveDecoder("fast", "cpu"), 0
    for count, end in enumerate(parse(micro).ends[1:], 1):
        assert np.array_equal(read_frame(micro[:end], count).levels, read_frame(other, count).levels)
        assert progressive.feed(micro[fed:end]) == count
        fed = end
    assert progressive.image().equal(msdec.decode(other, "fast", "cpu"))


@pytest.mark.parametrize("bits", BITS)
def test_the_costliest_pictures_survive(bits):
    extremes = np.where(noise(60, 60) < 128, 0, 255).astype(np.uint8)
    for pixels in (extremes, (np.indices((60, 60)).sum(axis=0) % 2 * 255).astype(np.uint8)):
        stream = msdec.encode(pixels, bits, coder="micro")
        assert np.array_equal(read_frame(stream).levels, levels_by_the_book(pixels, bits))


def test_a_changed_payload_is_refused_or_is_the_code_of_its_levels():
    rng, parser, refused = random.Random(0), parse(msdec.encode(scene(30, 40), coder="micro")), 0
    for _ in range(300):
        payloads = parser.payloads[: rng.randint(1, 9)]
        kept = payloads[-1][: rng.randrange(len(payloads[-1]) + 1)]
        payloads[-1] = kept + rng.choice([b"", b"\0", b"\xff" * 9, rng.randbytes(3)])
        stream = write_stream(parser.header, payloads)
        try:
            assert msdec.repack(msdec.repack(stream, "range"), "micro") == stream
        except msdec.DamagedError:
            refused += 1
    assert 200 < refused < 300


@pytest.mark.parametrize("options", [{"bits": 5}, {"block": 4}, {"overflow": "wrap"}])
def test_other_settings_are_sent_to_range(options):
    with pytest.raises(msdec.SettingsError, match="use the range coder"):
        msdec.encode(scene(9, 9), coder="micro", **options)
    with pytest.warns(msdec.MsdecWarning, match="left as range"):
        msdec.repack(msdec.encode(scene(9, 9), **options), "micro")


def test_it_is_about_as_small_as_range():
    sizes = [len(msdec.encode(photograph(), coder=coder)) for coder in ("micro", "range")]
    assert sizes[0] < 1.04 * sizes[1]
