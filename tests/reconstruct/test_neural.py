"""The shipped refiners, weights files, and training."""

import csv
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import cv2
import numpy as np
import pytest
import safetensors.torch
import torch
from PIL import Image
from skimage import data
from support import PATTERNS, ROOT, RULES, decoded, gap, photograph, scene

import msdec
from msdec.evaluation.metrics import psnr
from msdec.format.settings import Layout
from msdec.reconstruct.neural.weights import SHIPPED, load_weights, read_tensors, write_tensors
from msdec.train.corpus import mosaic, to_grey
from msdec.train.lettering import lettered
from msdec.train.optimiser import Optimiser

TINY = "train refiner images --from-scratch --trunk 12 12 1 --batch-size 2 --bits 3 --device cpu"


@pytest.fixture
def images(cli):
    Path("images").mkdir()
    for index, pixels in enumerate([photograph(), photograph(grey=False), data.coins()[:120, :120], scene(5, 9)]):
        Image.fromarray(pixels).save(f"images/{index}.png")
    Path("images/0broken.png").write_bytes(b"nothing")


@pytest.mark.parametrize("grey", [True, False])
@pytest.mark.parametrize("options", [{"bits": 2}, {"bits": 4}, *({"overflow": rule} for rule in RULES)])
def test_it_beats_mrf(grey, options):
    pixels = photograph(grey)
    stream = msdec.encode(pixels, **options)
    assert psnr(pixels, decoded(stream, "neural")) > psnr(pixels, decoded(stream, "mrf")) + 0.3


BEHIND_MRF = pytest.mark.xfail(raises=AssertionError, strict=True, reason="a known weakness; see the weights' card")


@pytest.mark.parametrize("layout", ["grey", "rgb", pytest.param("RGGB", marks=BEHIND_MRF)])
@pytest.mark.parametrize(("paper", "ink"), [((255, 255, 255), (0, 0, 0)), ((40, 42, 54), (240, 200, 90))])
def test_it_beats_mrf_on_text_in_a_font_that_it_never_saw(layout, paper, ink):
    page = np.full((120, 240, 3), paper, np.uint8)
    for row, line in enumerate(["Gate 4, north: 21.5 C", "2031-07-09 14:52:08", "The quick brown fox jumps"] * 2):
        cv2.putText(page, line, (5, 16 + 19 * row), cv2.FONT_HERSHEY_SIMPLEX, 0.5, ink, 1, cv2.LINE_AA)
    pixels = {"grey": to_grey(page), "rgb": page, "RGGB": mosaic(page, Layout.RGGB)}[layout]
    stream = msdec.encode(pixels, bayer=layout if layout in PATTERNS else None)
    assert psnr(pixels, decoded(stream, "neural")) > psnr(pixels, decoded(stream, "mrf"))


def test_lettering_keeps_a_raw_frame_grey():
    window = np.repeat(scene(48, 48)[..., None], 3, 2)
    crops = np.stack([lettered(window, np.random.default_rng(seed)) for seed in range(20)])
    assert (crops == crops[..., :1]).all()
    assert len(np.unique(crops, axis=0)) > 15


@pytest.mark.parametrize("shape", [(40, 41), (40, 41, 3)])
def test_flat_stays_flat_to_the_border(shape):
    for value in range(0, 256, 5):
        result = decoded(msdec.encode(np.full(shape, value, np.uint8)), "neural")
        assert np.ptp(result, axis=(0, 1)).max() == 0
        assert abs(result.mean() - value) <= 3


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("shape", [(100, 100), (99, 101)])
def test_a_mosaic_gains_up_to_its_last_row_and_column(pattern, shape):
    pixels = mosaic(photograph(grey=False)[: shape[0], : shape[1]], Layout(pattern))
    neural, mrf = (decoded(msdec.encode(pixels, bayer=pattern), method) for method in ("neural", "mrf"))
    assert psnr(pixels, neural) > psnr(pixels, mrf) + 1
    last = np.ones(shape, bool)
    last[:-1, :-1] = False
    assert psnr(pixels[last], neural[last]) > psnr(pixels[last], mrf[last])


@pytest.mark.parametrize("shape", [(40, 42), (41, 43), (7, 9)])
def test_a_mosaic_of_one_colour_stays_flat(shape):
    for colour in np.random.default_rng(0).integers(256, size=(20, 3)):
        pixels = mosaic(np.full((*shape, 3), colour, np.uint8), Layout.RGGB)
        result = decoded(msdec.encode(pixels, bayer="RGGB"), "neural")
        assert [np.ptp(result[y::2, x::2]) for y in (0, 1) for x in (0, 1)] == [0] * 4


def test_grey_weights_serve_a_mosaic_plane_by_plane():
    pixels = scene(31, 40)
    result = decoded(msdec.encode(pixels, bayer="GRBG"), "neural", weights=SHIPPED[1])
    assert np.array_equal(result[1::2, ::2], decoded(msdec.encode(pixels[1::2, ::2]), "neural"))


def test_borders_gain_as_the_interior_does():
    pixels = photograph()[:100, :101]
    rim = np.ones(pixels.shape, bool)
    rim[2:-2, 2:-2] = False
    neural, mrf = (decoded(msdec.encode(pixels), method) for method in ("neural", "mrf"))
    assert psnr(pixels[rim], neural[rim]) > psnr(pixels[rim], mrf[rim]) + 0.5


@pytest.mark.parametrize("options", [{"bits": 5}, {"block": 2}])
def test_an_uncovered_setting_names_the_ways_out(options):
    with pytest.raises(msdec.WeightsError, match=r"--method mrf.*msdec train refiner"):
        decoded(msdec.encode(scene(9, 9), **options), "neural")
    with pytest.raises(msdec.WeightsError, match="--bayer"):
        decoded(msdec.encode(scene(9, 9), bayer="RGGB", **options), "neural")


def test_wrong_weights_are_refused(tmp_path):
    facts, tensors = read_tensors(SHIPPED[1], "refiner", 1)
    (tmp_path / "cut").write_bytes(SHIPPED[1].read_bytes()[:-9])
    torch.save(tensors, tmp_path / "pickle")
    safetensors.torch.save_file(tensors, tmp_path / "foreign")
    write_tensors(tmp_path / "mismatched", "refiner", 1, facts, tensors | {"head.bias": torch.zeros(2)})
    write_tensors(tmp_path / "nan", "refiner", 1, facts, tensors | {"head.bias": torch.full((9,), torch.nan)})
    for path in [*tmp_path.iterdir(), tmp_path / "missing", SHIPPED[3], SHIPPED[4]]:
        with pytest.raises(msdec.WeightsError, match=path.name):
            decoded(msdec.encode(scene(9, 9)), "neural", weights=path)
    write_tensors(tmp_path / "newer", "refiner", 2, facts | {"version": 2}, tensors)
    with pytest.raises(msdec.NewerVersionError):
        msdec.Decoder("neural", weights=tmp_path / "newer")
    assert sum(path.stat().st_size for path in SHIPPED.values()) < 8e6


def test_training_raises_validation_psnr(cli, images):
    result = cli(f"{TINY} -o w --steps 120 --validate-every 60 --block 2")
    assert result.status == 0
    assert result.err.count("0broken.png") == 1
    scores = [float(row["psnr"]) for row in csv.DictReader(Path("w.csv").read_text().splitlines())]
    assert scores[-1] > scores[0] + 1
    assert psnr(photograph(), decoded(msdec.encode(photograph(), block=2), "neural", weights="w")) > 30
    assert "--resume" in cli(f"{TINY} -o w --steps 120 --block 2").err
    assert "seed was 0" in cli(f"{TINY} -o w --steps 120 --block 2 --resume --seed 1").err


def test_training_for_bayer_frames(cli, images):
    assert cli(f"{TINY} -o w --steps 20 --bayer --block 2").status == 0
    pixels = mosaic(photograph(grey=False), Layout.BGGR)[1:]
    assert psnr(pixels, decoded(msdec.encode(pixels, block=2, bayer="GRBG"), "neural", weights="w")) > 28
    assert "not both" in cli(f"{TINY} -o other --bayer --rgb").err


def test_a_resumed_run_ends_with_the_same_weights(cli, images, monkeypatch):
    cli(f"{TINY} -o whole --steps 12 --validate-every 4 --rgb")
    step = Optimiser.step

    def dies(self, number, progress):
        if number == 10:
            raise KeyboardInterrupt
        step(self, number, progress)

    with monkeypatch.context() as patch:
        patch.setattr(Optimiser, "step", dies)
        assert cli(f"{TINY} -o broken --steps 12 --validate-every 4 --rgb").status == 130
    assert cli(f"{TINY} -o broken --steps 12 --validate-every 4 --rgb --resume").status == 0
    assert Path("broken").read_bytes() == Path("whole").read_bytes()


def test_fine_tuning_that_fails_says_so_and_keeps_its_start(cli, images):
    assert "did not improve" in cli("train refiner images -o w --steps 2 --learning-rate 50").err
    stream = msdec.encode(photograph())
    assert np.array_equal(decoded(stream, "neural", weights="w"), decoded(stream, "neural"))


def test_a_deepened_network_starts_where_the_shallow_one_is(cli, images):
    tiny = ROOT / "tests/golden/tiny.safetensors"
    assert cli("train refiner images -o w --steps 1 --learning-rate 50 --trunk 12 12 3 --weights", tiny).status == 0
    assert load_weights("w").network.architecture.depth == 3
    stream = msdec.encode(scene(60, 60))
    assert np.array_equal(decoded(stream, "neural", weights="w"), decoded(stream, "neural", weights=tiny))
    assert "only deepen" in cli("train refiner images -o other --trunk 16 12 3 --weights", tiny).err


def test_golden_weights_and_checkpoints_keep_their_meaning(cli):
    """Released files must open for ever. MSDEC_ADD_GOLDEN=1 writes missing ones, and never replaces any."""
    Path("images").mkdir()
    Image.fromarray(pixels := scene(90, 90)).save("images/scene.png")
    golden, stream = ROOT / "tests/golden", msdec.encode(pixels)
    if os.environ.get("MSDEC_ADD_GOLDEN") == "1" and not (golden / "tiny.safetensors").exists():
        cli(f"{TINY} -o tiny.safetensors --steps 80")
        Image.fromarray(decoded(stream, "neural", weights="tiny.safetensors", subimages=7)).save(golden / "tiny.png")
        for name in ("tiny.safetensors", "tiny.safetensors.checkpoint"):
            shutil.move(name, golden)
    result = decoded(stream, "neural", weights=golden / "tiny.safetensors", subimages=7)
    assert gap(result, Image.open(golden / "tiny.png")) <= 1
    shutil.copy(golden / "tiny.safetensors.checkpoint", "w.checkpoint")
    assert cli(f"{TINY} -o w --steps 82 --resume").status == 0
    assert [row["step"] for row in csv.DictReader(Path("w.csv").read_text().splitlines())] == ["0", "80", "82"]


def test_two_ranks(cli, images, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
        # torchrun's own store would listen on every interface, so the test hosts the store and starts the ranks.
        store = torch.distributed.TCPStore("127.0.0.1", port, is_master=True, master_listen_fd=listener.detach())
    for name, value in {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": store.port,
        "WORLD_SIZE": 2,
        "TORCHELASTIC_USE_AGENT_STORE": True,
    }.items():
        monkeypatch.setenv(name, str(value))
    ranks = []
    for rank in "01":
        monkeypatch.setenv("RANK", rank)
        ranks.append(
            subprocess.Popen(
                [sys.executable, "-m", "msdec", *f"{TINY} -o two --steps 30".split()], stdout=subprocess.PIPE
            )
        )
    outputs = [rank.communicate(timeout=200)[0] for rank in ranks]
    assert [rank.returncode for rank in ranks] == [0, 0]
    assert (b"at step 30" in outputs[0], outputs[1]) == (True, b"")
    monkeypatch.delenv("WORLD_SIZE")
    cli(f"{TINY} -o one --steps 30")
    assert Path("one").read_bytes() != Path("two").read_bytes()  # the second rank's batches counted


def test_fitting_the_mrf(cli):
    Image.fromarray(photograph()).save("a.png")
    assert cli("train mrf a.png -o p.json --bits 3").status == 0
    stream = msdec.encode(photograph())
    assert psnr(photograph(), decoded(stream, params="p.json")) > psnr(photograph(), decoded(stream))
    with pytest.raises(msdec.SettingsError, match="M = 4"):
        decoded(msdec.encode(photograph(), 4), params="p.json")
