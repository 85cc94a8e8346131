"""The stop rule `unchanged`, without a server."""

from itertools import product

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont
from support import photograph

import msdec
from msdec.format.container import stop_after
from msdec.format.source import parse
from msdec.service.live_frame import LiveFrame
from msdec.service.stop_rules import find_rule

SCENE = photograph().astype(float)


def subimages_taken(before, after, number=None, sensitivity=None, **options):
    random, rule, memory = np.random.default_rng(0), find_rule("unchanged", sensitivity), {}
    kept, stream = (
        msdec.encode(
            np.clip(it + random.normal(0, 2, it.shape), 0, 255).round().astype(np.uint8), frame=frame, **options
        )
        for it, frame in ((before, number and 0), (after, number))
    )
    prefixes = (stop_after(stream, parse(stream), count) for count in range(1, 9))
    frames = (LiveFrame("a", msdec.info(it), it, kept, memory) for it in prefixes)
    return next((frame.header.subimages for frame in frames if rule(frame)), 9)


def meter(reading):
    picture = Image.new("L", (160, 60), 48)
    ImageDraw.Draw(picture).text((10, 10), str(reading), fill=13, font=ImageFont.load_default(24))
    return np.array(picture, float)


@pytest.mark.parametrize(
    ("number", "options"), [(None, {"bayer": "RGGB"}), *product([None, 4], [{}, {"bits": 4}, {"overflow": "wrap"}])]
)
def test_a_still_scene_is_stopped_and_a_dim_digit_is_not(number, options):
    assert subimages_taken(meter(104), meter(104), number, **options) < 9
    assert subimages_taken(meter(104), meter(107), number, **options) == 9


@pytest.mark.parametrize("options", [{}, {"chroma": "420"}])
def test_a_change_of_colour_alone_is_seen(options):
    before = photograph(grey=False) * 0.5 + 60
    after = before.copy()
    after[50:80, 50:80] += (40, -20, 0)
    assert subimages_taken(before, before, **options) < 9
    assert subimages_taken(before, after, **options) == 9


@pytest.mark.parametrize("sensitivity", ["8:20", "12:30", "18:48"])
@pytest.mark.parametrize("number", [None, 7])
def test_the_least_change_is_seen_wherever_a_flat_area_lies_in_its_step(sensitivity, number):
    size, contrast = map(int, sensitivity.split(":"))
    for grey in range(96, 128, 3):
        before = np.full((45, 45), float(grey))
        after = before.copy()
        after[grey % 7 :, 11:][:size, :size] += contrast * (-1) ** grey
        assert subimages_taken(before, after, number, sensitivity) == 9


def test_a_coarser_sensitivity_stops_sooner_and_an_impossible_one_never():
    assert [subimages_taken(SCENE, SCENE, sensitivity=it) for it in ("18:48", "1:3")] == [1, 9]


@pytest.mark.parametrize("arguments", [("unchanged", "8"), ("unchanged", "8:300"), ("never", "8:20")])
def test_a_bad_sensitivity_is_refused(arguments):
    with pytest.raises(msdec.SettingsError, match="--sensitivity"):
        find_rule(*arguments)
