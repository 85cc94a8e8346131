"""The other codecs get their best chance, and the benchmark's table for a GPU."""

import json

import numpy as np
import pytest
import torch
from PIL import Image
from support import GOLDEN, photograph, scene

import msdec
from msdec.engine.methods import Method
from msdec.evaluation import batch_sizes
from msdec.evaluation.baselines import save
from msdec.evaluation.scores import rival_score
from msdec.format.settings import Coder


@pytest.mark.parametrize("codec", ["JPEG", "AVIF"])
def test_fine_colour_gets_full_chroma(codec):
    pixels = np.where(np.indices((48, 48, 1)).sum(0) % 4 < 2, np.uint8([200, 60, 60]), np.uint8([40, 120, 200]))
    assert rival_score("", pixels, codec, len(save(pixels, codec, quality=90))).subsampling == "4:4:4"


def test_a_small_file_gets_halved_chroma_and_a_grey_one_has_none():
    assert rival_score("", photograph(grey=False), "JPEG", 1700).subsampling == "4:2:0"
    assert rival_score("", photograph(), "JPEG", 1700).subsampling is None


def test_each_batch_size_is_timed_and_checked(monkeypatch):
    monkeypatch.setattr(batch_sizes, "BATCH_SIZES", (1, 3))
    streams = {coder: [msdec.encode(scene(20, 20), coder=coder)] for coder in Coder}
    rates = batch_sizes.batch_rates([], streams, [Method.FAST], torch.device("cpu"), 1, 1)
    assert [(it.decoder, it.batch, it.off_by) for it in rates] == [
        (f"fast, {c}", n, 0) for c in ("ans", "range") for n in (1, 3)
    ]


def test_eval_takes_the_rivals_that_are_named_and_compares_with_the_shipped_weights(cli):
    def rows(words):
        result = cli(f"eval a.png --json --threads 2 {words}")
        return {it["method"]: it["psnr"] for it in json.loads(result.out)}

    Image.fromarray(scene(40, 50)).save("a.png")
    shipped = rows("--method neural --rival jpeg --rival AVIF")
    both = rows(f"--method fast --method neural --weights {GOLDEN}/tiny.safetensors --with-shipped --rival none")
    assert (list(shipped), list(both)) == (["neural", "jpeg", "avif"], ["fast", "neural", "neural (shipped)"])
    assert both["neural"] != both["neural (shipped)"] == shipped["neural"]
    assert cli("eval a.png --with-shipped").status == 2
