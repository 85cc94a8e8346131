"""`msdec train refiner --noise` and `--targets`."""

from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from PIL import Image
from support import decoded, photograph, scene

import msdec
from msdec.evaluation.metrics import psnr
from msdec.files.members import file_member
from msdec.images.raster import ReadOptions
from msdec.reconstruct.neural.network import Architecture
from msdec.reconstruct.neural.weights import load_weights, read_tensors
from msdec.train.corpus import Corpus
from msdec.train.examples import Pairs, Pictures
from msdec.train.ranks import Ranks
from msdec.train.refiner.crops import Cutter
from msdec.train.refiner.options import RefinerOptions
from msdec.train.refiner.pairs import make_pairs
from msdec.train.window import Window

BRIEFLY = "--lite --batch-size 4 --device cpu -o w"


def noisy(pixels, seed=0):
    return np.random.default_rng(seed).normal(pixels, 10).round().clip(0, 255).astype(np.uint8)


@pytest.fixture
def pairs(cli):
    for folder in ("clean", "noisy", "sent"):
        Path(folder).mkdir()
    for number in range(3):
        Image.fromarray(pixels := np.rot90(photograph(), number + 1)).save(f"clean/{number}.png")
        Image.fromarray(noisy(pixels, number)).save(f"noisy/{number}.bmp")
        Path(f"sent/{number}.msh").write_bytes(msdec.encode(noisy(pixels, number), coder="micro"))


@pytest.mark.one_in(3)
@pytest.mark.slow
@pytest.mark.parametrize(
    "words", ["clean --noise 8:12 --bits 3", "noisy --targets clean --bits 3", "sent --targets clean"]
)
def test_it_learns_to_denoise_and_its_file_says_so(cli, pairs, words):
    result = cli(f"train refiner {words} {BRIEFLY} --steps 40 --learning-rate 0.01")
    assert "may leave the stream's intervals" in result.err
    stream = msdec.encode(noisy(photograph(), 9))
    ours = decoded(stream, "neural-lite", weights="w")
    assert psnr(photograph(), ours) > psnr(photograph(), decoded(stream, "neural-lite")) + 0.7
    assert msdec.encode(ours) != stream
    assert (read_tensors("w", "refiner", 4)[0]["version"], load_weights("w").bits) == (4, (3,))


@pytest.mark.slow
def test_training_without_noise_keeps_to_the_intervals_again(cli, pairs):
    msdec.nn.Refiner.pretrained(lite=True, denoises=True).save("start")
    assert "denoise" not in cli(f"train refiner clean {BRIEFLY} --steps 1 --weights start").err
    assert read_tensors("w", "refiner", 4)[0]["version"] == 3


@pytest.mark.parametrize(
    ("channels", "encoding"),
    [
        (1, {"overflow": "subtract", "bits": 4}),
        (1, {"overflow": "wrap", "frame": 4}),
        (3, {"overflow": "clamp", "frame": 2}),
        (4, {"bayer": "GBRG", "frame": 5}),
    ],
)
def test_a_crop_of_a_stream_has_that_streams_intervals_around_the_right_pixels(cli, channels, encoding):
    pixels = scene(170, 100, 3 if channels == 3 else 1)
    Image.fromarray(pixels).save("a.png")
    Path("a.msh").write_bytes(msdec.encode(pixels, **encoding))
    reader = Pairs(Pictures(ReadOptions()), channels, 3, (3, 4), {"a": file_member("a.png", Path("a.png"))})
    ranks, options = Ranks(torch.device("cpu")), RefinerOptions(channels=channels, has_targets=True, prefix_share=0)
    window = Window(Corpus([file_member("a.msh", Path("a.msh"))], reader, pytest.fail), 8, 0, ranks)
    inputs, wanted = make_pairs(Cutter(window, options, ranks).batch(0), Architecture(channels, 3, 4, 4, 1))
    misses = F.relu((wanted.samples - inputs.anchor).abs() - inputs.radius / 1.05 - 1e-3)
    assert (misses > 0).float().mean() < (0.01 if encoding.get("overflow") == "wrap" else 1e-9)
    assert inputs.radius.median() == pytest.approx(1.05 * ((256 >> encoding.get("bits", 3)) - 1) / 2)


@pytest.mark.slow
def test_a_pair_that_does_not_fit_is_named_and_skipped(cli, pairs):
    Image.fromarray(scene(20, 30)).save("sent/lone.png")
    for name, stream in {"small": scene(20, 30), "colour": photograph(grey=False)}.items():
        Path(f"sent/{name}.msh").write_bytes(msdec.encode(stream))
    for name in ("small", "colour", "spare"):
        Image.fromarray(photograph()).save(f"clean/{name}.png")
    result = cli(f"train refiner sent --targets clean {BRIEFLY} --steps 1")
    assert result.status == 0
    for words in ("partner of the same name in --targets: sent/lone.png", "clean/spare.png", "30×20", "takes --rgb"):
        assert words in result.err


@pytest.mark.parametrize(
    ("words", "error"),
    [
        *((f"clean --noise {it}", "--noise is a deviation") for it in ("0", "much", "12:4", "4:", "nan", "1:2:3")),
        ("noisy --noise 3 --targets clean", "not both"),
        ("noisy --targets clean/0.png --targets noisy/0.bmp", "two pictures of one name"),
        ("noisy/1.bmp --targets clean/0.png", "no file has a partner"),
        ("sent --targets clean --block 2", "needs --block 3 --bits 3"),
    ],
)
def test_a_mistake_is_refused_before_any_work(cli, pairs, words, error):
    result = cli(f"train refiner {words} {BRIEFLY} --steps 1")
    assert (result.status > 0, error in result.err, Path("w").exists()) == (True, True, False)
