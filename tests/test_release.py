"""What the releases promised: their public surface, and the files that they wrote.

Two releases call themselves 0.1.0. The later one, which added the `ans` coder, is 0.1.0-ans here. Their streams are
also read in `entropy/test_coders.py`, and the first one's checkpoint is resumed in `train/test_refiner.py`.
"""

import copy
import hashlib
import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import GOLDEN, ROOT, as_array, decoded, gap, photograph, program, scene
from surface import breaks, surface

import msdec
from firmware import SOURCES, STRICT
from msdec.evaluation.metrics import psnr
from msdec.format.incoming import Incoming, split_streams
from msdec.format.settings import Layout
from msdec.images.metadata import Metadata
from msdec.reconstruct.heuristic import heuristic
from msdec.reconstruct.mrf.descent import descend
from msdec.reconstruct.mrf.field import field_for
from msdec.reconstruct.mrf.prior import Kind
from msdec.train.pixels import mosaic

RELEASES = ("0.1.0", "0.1.0-ans", "0.2.0", "0.3.0", "0.4.0")
SURFACES = {release: json.loads((GOLDEN / f"surface-{release}.json").read_text()) for release in RELEASES}
RELEASED = SURFACES[RELEASES[-1]]


@pytest.mark.parametrize("release", RELEASES)
def test_every_public_name_flag_and_route_still_works_the_same_way(release):
    assert breaks(SURFACES[release], surface()) == []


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


@pytest.mark.parametrize("release", RELEASES)
def test_the_released_files_are_the_very_ones_that_it_wrote(release):
    for line in (GOLDEN / f"files-{release}.sha256").read_text().splitlines():
        digest, name = line.split()
        assert hashlib.sha256((GOLDEN / name).read_bytes()).hexdigest() == digest, name


def test_its_constants_give_the_same_picture():
    """The release ended with the descent. Evening out flat regions comes after it, and must only help."""
    pixels = scene(40, 40)
    picture = decoded(msdec.encode(pixels), "mrf", params=GOLDEN / "mrf-params.json")
    values = json.loads((GOLDEN / "mrf-params.json").read_text())["bits"]["3"]
    assert gap(picture, decoded(msdec.encode(scene(40, 40)), "mrf", params=msdec.MrfParams(**values))) == 0
    seen, released = msdec.observe(msdec.encode(pixels), "cpu"), np.asarray(Image.open(GOLDEN / "mrf-params.png"))
    field = field_for(msdec.MrfParams(**values), seen.quantiser, Kind.GREY)
    assert gap(seen.project(descend(seen, heuristic(seen), field))[0, 0], released) <= 1
    assert psnr(pixels, picture) >= psnr(pixels, released)


@pytest.mark.parametrize("channels", [1, 3])
def test_the_prior_that_it_shipped_gives_the_same_picture(channels):
    picture = decoded(msdec.encode(scene(41, 70, channels)), "mrf", params=GOLDEN / "mrf-fitted-0.3.0.json")
    assert gap(picture, Image.open(GOLDEN / f"mrf-fitted-0.3.0-{channels}.png")) <= 1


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


@pytest.mark.parametrize(
    ("layout", "encoding", "decoding", "released"),
    [
        ("grey", {}, {}, 34.242),
        ("grey", {"bits": 2}, {}, 30.522),
        ("grey", {"block": 4}, {}, 33.806),
        ("grey", {}, {"subimages": 3}, 26.129),
        ("rgb", {}, {}, 35.549),
        ("RGGB", {"bayer": "RGGB"}, {}, 32.346),
        ("RGGB", {"bayer": "RGGB"}, {"demosaic": True}, 31.099),
    ],
)
def test_its_shipped_constants_score_as_they_did(layout, encoding, decoding, released):
    truth = photograph(grey=layout == "grey")
    pixels = mosaic(truth, Layout.RGGB) if layout == "RGGB" else truth
    picture = decoded(msdec.encode(pixels, **encoding), "mrf", params=GOLDEN / "mrf-params-shipped.json", **decoding)
    assert psnr(truth if picture.ndim == 3 else pixels, picture) == pytest.approx(released, abs=0.1)


@pytest.mark.parametrize(
    ("weights", "picture", "bayer"), [("tiny", "tiny-flat", None), ("tiny-demosaic", "tiny-demosaic", "GRBG")]
)
def test_its_weights_give_the_same_picture_in_flat_regions_too(weights, picture, bayer):
    pixels = scene(60, 72)
    pixels[22:, 30:] = 77
    stream = msdec.encode(pixels, bayer=bayer)
    result = decoded(stream, "neural", weights=GOLDEN / f"{weights}.safetensors", demosaic=True)
    assert gap(result, Image.open(GOLDEN / f"{picture}.png")) <= 1


def test_its_stream_with_every_optional_field_opens_whole():
    found = Metadata.of(msdec.info(GOLDEN / "every-field.msh"))
    assert (found.gamma, found.chromaticities[:2]) == (0.45455, (0.3127, 0.329))
    assert found.resolution == pytest.approx((300, 300), abs=0.01)
    assert b"Maker" in found.exif
    assert found.xmp.startswith(b"<x:xmpmeta")
    assert gap(decoded(GOLDEN / "every-field.msh"), decoded(msdec.encode(scene(23, 37, 3)))) == 0


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("mrf-fitted", {"method": "mrf", "params": GOLDEN / "mrf-fitted.json"}),
        ("mrf-fitted-0.4.0", {"method": "mrf", "params": GOLDEN / "mrf-fitted-0.4.0.json"}),
        ("tiny-follower", {"method": "neural-lite", "weights": GOLDEN / "tiny-follower.safetensors"}),
    ],
)
def test_its_fitted_prior_and_a_network_that_follows_one_give_the_same_picture(name, options):
    assert gap(decoded(msdec.encode(scene(41, 46, 3)), **options), Image.open(GOLDEN / f"{name}.png")) <= 1


def test_its_weights_that_denoise_give_the_same_picture():
    picture = decoded(msdec.encode(scene(41, 46)), "neural", weights=GOLDEN / "tiny-denoiser.safetensors")
    assert gap(picture, Image.open(GOLDEN / "tiny-denoiser.png")) <= 1


@pytest.mark.parametrize(
    ("name", "options", "step"),
    [("tiny-demosaic", "--bayer", 60), ("tiny-follower", "--lite", 4), ("tiny-denoiser", "--noise 10", 60)],
)
def test_its_checkpoints_resume(cli, name, options, step):
    Path("images").mkdir()
    Image.fromarray(scene(150, 150, 3)).save("images/scene.png")
    shutil.copy(GOLDEN / f"{name}.safetensors.checkpoint", "w.checkpoint")
    settings = f"--from-scratch --trunk 4 4 1 --batch-size 2 --bits 3 --device cpu {options}"
    assert cli(f"train refiner images {settings} -o w --steps {step + 2} --resume").status == 0
    logged = [line.split(",")[0] for line in Path("w.csv").read_text().splitlines()]
    assert logged == ["step", "0", str(step), str(step + 2)]


def test_its_shard_is_made_again_byte_for_byte_and_counts_as_finished(cli):
    Path("shard").mkdir()
    Image.fromarray(scene(12, 15)).save("shard/0.png")
    Path("shard/0.cls").write_text("3")
    assert cli("encode shard -o new.tar").status == 0
    assert Path("new.tar").read_bytes() == (GOLDEN / "shard-0.2.0.tar").read_bytes()
    shutil.copy(GOLDEN / "shard-0.2.0.tar", "shard.tar")
    assert "1 finished output" in cli("encode shard -o {name}.tar --resume").err


def frames_in(name):
    with (GOLDEN / name).open("rb") as file:
        return [found.data for found in split_streams(Incoming(file), 1 << 20)]


@pytest.mark.parametrize(("name", "channels", "options"), [("grey", 1, {}), ("420", 3, {"chroma": "420"})])
def test_its_micro_frames_have_the_same_margins_and_levels(name, channels, options):
    frames, pixels = frames_in(f"micro-frames-{name}.msh"), scene(23, 37, channels)
    assert frames == [msdec.encode(pixels, coder="micro", frame=number, **options) for number in range(9)]
    assert len({msdec.info(it).margin for it in frames}) == 9
    for number, frame in enumerate(frames):
        assert gap(decoded(frame), decoded(msdec.encode(pixels, frame=number, **options))) == 0


def test_its_sequence_weights_give_the_same_picture():
    camera = msdec.SequenceDecoder("heuristic", "cpu", sequence_weights=GOLDEN / "sequence-0.3.0.safetensors")
    last = camera.decode(frames_in("micro-frames-grey.msh"))[-1]
    assert gap(as_array(last), Image.open(GOLDEN / "sequence-0.3.0.png")) <= 1


def test_a_program_for_its_c_header_still_builds_and_makes_the_same_stream(tmp_path):
    """The program names everything that `msh.h` made public."""
    subprocess.run([program("cc"), *STRICT, GOLDEN / "program-0.3.0.c", *SOURCES, "-o", tmp_path / "a"], check=True)
    pixels = scene(23, 37)
    made = subprocess.run([tmp_path / "a"], input=pixels.tobytes(), capture_output=True, check=True).stdout
    assert made == frames_in("micro-frames-grey.msh")[5]


def test_the_c_library_and_the_changelog_have_the_packages_version():
    for name in ("firmware/library.json", "firmware/library.properties", "CHANGELOG.md"):
        assert msdec.__version__ in (ROOT / name).read_text(), name
