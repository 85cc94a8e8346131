"""Recorded PSNR and sizes, on pictures that come with scikit-image. MSDEC_RECORD_QUALITY=1 rewrites the record."""

import json
import os
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from skimage import data
from support import ALL_CODERS, METHODS, decoded

import msdec
from msdec.evaluation.metrics import psnr
from msdec.format.settings import Layout
from msdec.train.pixels import mosaic, to_grey

RECORD = Path(__file__).with_name("quality.json")
LAYOUTS = ("grey", "rgb", "420", "mosaic")
SETTINGS = {"M = 3": (3, 9), "M = 2": (2, 9), "M = 4": (4, 9), "3 of 9": (3, 3)}


@cache
def pictures():
    page = np.repeat(data.page()[:96, :192, None], 3, 2)
    return data.astronaut()[40:232, 130:322], data.coffee()[100:244, 200:392], page


def encoded(pixels, layout, **options):
    """The stream, and the picture that decoding should come near."""
    if layout == "mosaic":
        return msdec.encode(mosaic(pixels, Layout.RGGB), bayer="RGGB", **options), pixels
    truth = to_grey(pixels) if layout == "grey" else pixels
    return msdec.encode(truth, chroma="420" if layout == "420" else None, **options), truth


def check(name, measured, **tolerance):
    record = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    if os.environ.get("MSDEC_RECORD_QUALITY") == "1":
        record[name] = {key: round(value, 3) for key, value in measured.items()}
        rows = (f"  {json.dumps(key)}: {json.dumps(record[key])}" for key in sorted(record))
        RECORD.write_text("{\n" + ",\n".join(rows) + "\n}\n")
    assert measured == pytest.approx(record[name], **tolerance)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("method", [*METHODS, "paper"])
def test_psnr(method, layout):
    def score(pixels, bits, subimages):
        stream, truth = encoded(pixels, layout, bits=bits)
        options = {"method": "mrf", "params": "paper"} if method == "paper" else {"method": method}
        return psnr(truth, decoded(stream, subimages=subimages, demosaic=True, **options))

    settings = SETTINGS | ({"M = 5": (5, 9), "M = 6": (6, 9)} if "neural" not in method else {})
    scores = {name: float(np.mean([score(it, *setting) for it in pictures()])) for name, setting in settings.items()}
    check(f"dB, {method}, {layout}", scores, abs=0.03)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("coder", ALL_CODERS)
def test_size(coder, layout):
    sizes = {f"M = {m}": sum(len(encoded(it, layout, bits=m, coder=coder)[0]) for it in pictures()) for m in (2, 3, 4)}
    check(f"bytes, {coder}, {layout}", sizes, rel=0.003)
