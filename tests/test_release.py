"""What release 0.1.0 promised: its public surface, and the files that it wrote.

Its streams are also read in `entropy/test_coders.py`, and its checkpoint is resumed in `train/test_refiner.py`.
"""

import copy
import hashlib
import json

import numpy as np
import pytest
from PIL import Image
from support import GOLDEN, decoded, gap, scene
from surface import breaks, surface

import msdec
from msdec.evaluation.metrics import psnr
from msdec.reconstruct.heuristic import heuristic
from msdec.reconstruct.mrf import descend

RELEASED = json.loads((GOLDEN / "surface-0.1.0.json").read_text())


def test_every_public_name_flag_and_route_still_works_the_same_way():
    assert breaks(RELEASED, surface()) == []


@pytest.mark.parametrize(
    "change",
    [
        lambda it: it["names"].pop("observe"),
        lambda it: it["names"]["encode"]["bits"].update(default="4"),
        lambda it: it["names"]["decode"]["device"].update(position=3),
        lambda it: it["names"]["info"].update(extra={"required": True}),
        lambda it: it["commands"]["msdec decode"]["--method"]["choices"].pop("fast"),
        lambda it: it["routes"]["POST /v1/decode"].pop("demosaic"),
    ],
)
def test_a_break_would_be_noticed(change):
    change(changed := copy.deepcopy(RELEASED))
    assert len(breaks(RELEASED, changed)) == 1


def test_the_released_files_are_the_very_ones_that_it_wrote():
    for line in (GOLDEN / "files-0.1.0.sha256").read_text().splitlines():
        digest, name = line.split()
        assert hashlib.sha256((GOLDEN / name).read_bytes()).hexdigest() == digest, name


def test_its_constants_give_the_same_picture():
    """The release ended with the descent. Evening out flat regions comes after it, and must only help."""
    pixels = scene(40, 40)
    picture = decoded(msdec.encode(pixels), "mrf", params=GOLDEN / "mrf-params.json")
    values = json.loads((GOLDEN / "mrf-params.json").read_text())["bits"]["3"]
    assert gap(picture, decoded(msdec.encode(scene(40, 40)), "mrf", params=msdec.MrfParams(**values))) == 0
    seen, released = msdec.observe(msdec.encode(pixels), "cpu"), np.asarray(Image.open(GOLDEN / "mrf-params.png"))
    assert gap(seen.project(descend(seen, heuristic(seen), msdec.MrfParams(**values)))[0, 0], released) <= 1
    assert psnr(pixels, picture) >= psnr(pixels, released)


@pytest.mark.parametrize(("name", "channels", "bayer"), [("tiny-rgb", 3, None), ("tiny-bayer", 1, "GRBG")])
def test_its_colour_weights_give_the_same_picture(name, channels, bayer):
    stream, weights = msdec.encode(scene(41, 46, channels), bayer=bayer), GOLDEN / f"{name}.safetensors"
    assert gap(decoded(stream, "neural", weights=weights), Image.open(GOLDEN / f"{name}.png")) <= 1
    assert decoded(stream, "neural", weights=weights, demosaic=True).shape == (41, 46, 3)


def test_its_stopped_stream_with_a_profile_opens_whole():
    header = msdec.info(GOLDEN / "stopped-with-profile.msh")
    assert (header.subimages, header.stopped, header.icc[16:20]) == (4, True, b"RGB ")
    whole = msdec.encode(scene(23, 37, 3))
    assert gap(decoded(GOLDEN / "stopped-with-profile.msh"), decoded(whole, subimages=4)) == 0
