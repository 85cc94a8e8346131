"""Training."""

import csv
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from launches import META, BlockingUploads
from PIL import Image
from skimage import data
from support import ROOT, decoded, gap, photograph, scene

import msdec
from msdec.evaluation.metrics import psnr
from msdec.files.members import file_member
from msdec.format.settings import Layout
from msdec.images.raster import ReadOptions
from msdec.reconstruct.neural.network import Architecture
from msdec.reconstruct.neural.weights import load_weights, shipped
from msdec.train.corpus import Corpus
from msdec.train.examples import Pictures
from msdec.train.lettering import lettered
from msdec.train.optimiser import Optimiser
from msdec.train.pixels import mosaic
from msdec.train.ranks import Ranks
from msdec.train.refiner.crops import Cutter, Knobs
from msdec.train.refiner.options import RefinerOptions
from msdec.train.refiner.pairs import make_pairs, send
from msdec.train.window import Window

pytestmark = pytest.mark.slow

TINY = "train refiner images --from-scratch --trunk 12 12 1 --batch-size 2 --bits 3 --device cpu"


@pytest.fixture
def images(cli):
    Path("images").mkdir()
    for index, pixels in enumerate([photograph(), photograph(grey=False), data.coins()[:120, :120], scene(5, 9)]):
        Image.fromarray(pixels).save(f"images/{index}.png")
    Path("images/0broken.png").write_bytes(b"nothing")


def test_lettering_keeps_a_raw_frame_grey():
    window = np.repeat(scene(48, 48)[..., None], 3, 2)
    crops = np.stack([lettered(window, np.random.default_rng(seed)) for seed in range(20)])
    assert (crops == crops[..., :1]).all()
    assert len(np.unique(crops, axis=0)) > 15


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


def test_a_broken_validation_image_is_only_skipped(cli, images):
    result = cli(f"{TINY} -o w --steps 2 --valid images/0broken.png --valid images/0.png")
    assert (result.status, result.err.count("0broken.png")) == (0, 1)


def test_colour_photographs_for_the_grey_model_are_remarked_on(cli):
    Path("images").mkdir()
    Image.fromarray(photograph(grey=False)).save("images/a.png")
    assert "add --rgb" in cli(f"{TINY} -o grey --steps 1").err
    assert "add --rgb" not in cli(f"{TINY} -o rgb --steps 1 --rgb").err


@pytest.mark.parametrize("output", ["models/", "images", "images/0.png/w"])
def test_an_impossible_output_is_refused_before_any_work(cli, images, output):
    assert cli(f"{TINY} -o {output} --steps 1").status == 2
    assert [path.name for path in Path().iterdir()] == ["images"]


def cutter(name, **options):
    ranks = Ranks(torch.device("cpu"))
    corpus = Corpus([file_member(name, Path(name))], Pictures(ReadOptions()), print)
    return Cutter(Window(corpus, options["batch_size"], 0, ranks), RefinerOptions(**options), ranks)


@pytest.mark.parametrize(("share", "whole"), [(0, 16), (1, 0)])
def test_the_share_of_prefixes(images, share, whole):
    knobs = Knobs._make(cutter("images/0.png", prefix_share=share, batch_size=16).batch(0).knobs.T)
    assert (knobs.subimages == 9).sum() == whole


def test_fine_tuning_the_small_network(cli, images):
    assert cli("train refiner images -o w --steps 2 --lite").status == 0
    assert load_weights("w").network.architecture == load_weights(shipped(1, "-lite")).network.architecture
    assert psnr(photograph(), decoded(msdec.encode(photograph()), "neural-lite", weights="w")) > 30


def test_the_feature_loss_changes_what_is_learnt(cli, images):
    from transformers import ResNetConfig, ResNetModel

    ResNetModel(ResNetConfig(embedding_size=8, hidden_sizes=[8, 8], depths=[1, 1])).save_pretrained("teacher")
    assert cli(f"{TINY} -o plain --steps 4 --rgb").status == 0
    assert cli(f"{TINY} -o taught --steps 4 --rgb --feature-loss --teacher teacher").status == 0
    assert Path("plain").read_bytes() != Path("taught").read_bytes()
    assert cli(f"{TINY} -o lightly --steps 4 --rgb --feature-loss --teacher teacher --feature-weight 0.1").status == 0
    assert Path("lightly").read_bytes() != Path("taught").read_bytes()
    assert "cannot load this ResNet" in cli(f"{TINY} -o w --steps 4 --rgb --feature-loss --teacher ./images").err


def test_a_network_can_begin_to_follow_the_mrf_and_resume_so(cli, images):
    tiny = ROOT / "tests/golden/tiny.safetensors"
    command = f"train refiner images -o w --bits 3 --batch-size 2 --weights {tiny}"
    assert cli(f"{command} --follow-mrf --steps 30").status == 0
    assert cli(f"{command} --steps 32 --resume").status == 0
    assert load_weights("w").mrf == {3: msdec.MrfParams.default(3)}
    stream = msdec.encode(photograph())
    before, after = (psnr(photograph(), decoded(stream, "neural", weights=it)) for it in (tiny, "w"))
    assert after > before + 0.3
    assert "add --from-scratch" in cli("train refiner images -o other --weights w --no-follow-mrf").err


def test_a_runs_own_pictures_are_not_its_inputs(cli, images):
    assert cli(f"{TINY} -o images/w --steps 2").status == 0
    assert Path("images/w.png").exists()
    assert cli(f"{TINY} -o images/w --steps 4 --resume").status == 0


def test_images_are_read_as_the_encoder_reads_them(cli):
    for folder in ("images", "deep", "dumps"):
        Path(folder).mkdir()
    Image.fromarray(pixels := photograph()).save("images/a.png")
    Image.fromarray(deep := np.round(pixels * (1023 / 255)).astype("<u2")).save("deep/a.png")
    Path("dumps/a.raw").write_bytes(deep.tobytes())
    assert "--input-bits" in cli(f"{TINY.replace('images', 'deep')} -o dark --steps 1").err
    cli(f"{TINY} -o plain --steps 3")
    for folder, options in (("deep", ""), ("dumps", "--raw-size 192x192 --raw-packing raw16")):
        assert cli(f"{TINY.replace('images', folder)} -o {folder}.w --steps 3 --input-bits 10 {options}").status == 0
        assert Path(f"{folder}.w").read_bytes() == Path("plain").read_bytes()


def test_varying_a_batch_on_the_device_uploads_nothing(images, monkeypatch):
    crops = cutter("images/1.png", channels=3, batch_size=2, noise=(1, 2)).batch(0)
    stand_in = SimpleNamespace(**vars(torch) | {"Generator": lambda _: torch.Generator()})  # `meta` has no generator
    monkeypatch.setattr("msdec.train.refiner.pairs.torch", stand_in)
    shape = Architecture(3, 3, 4, 4, 1, denoises=True)
    make_pairs(send(crops, META), shape)  # which uploads its small tables, once
    with BlockingUploads() as watch:
        assert make_pairs(send(crops, META), shape).wanted.samples.is_meta
    assert not watch.calls
