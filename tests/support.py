"""Pictures, and other things that tests share."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import strategies as st

import msdec
from msdec.format.source import parse

ROOT = Path(__file__).parents[1]
GOLDEN = ROOT / "tests/golden"
CLASSICAL = ("heuristic", "fast", "mrf")
NEURAL = ("neural-lite", "neural")
METHODS = (*CLASSICAL, *NEURAL)
RULES = ("carry", "wrap", "clamp", "subtract")
CODERS = ("range", "golomb")  # which cover every setting
ALL_CODERS = (*CODERS, "ans", "micro")
PATTERNS = ("RGGB", "GRBG", "GBRG", "BGGR")
MSDEC = [sys.executable, "-m", "msdec"]


def lacking(reason):
    """Skip, unless this is a run in which everything must be there."""
    (pytest.fail if os.environ.get("MSDEC_REQUIRE_ALL") == "1" else pytest.skip)(reason)


def shared(path):
    """Test data that is too large, or not ours, to keep in the repository."""
    folder = Path(os.environ.get("MSDEC_SHARED", ROOT.parent / "shared"))
    if not (found := folder / path).exists():
        (lacking if folder.exists() else pytest.skip)(f"needs {path} from the shared test data; set MSDEC_SHARED")
    return found


def program(name):
    return shutil.which(name) or lacking(f"needs the program {name}")


def python(code, **environment):
    """Run code in a new interpreter that can import the tests' modules, and return what it prints."""
    env = os.environ | {"PYTHONPATH": str(ROOT / "tests")} | environment
    done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def heed_sigint():
    """For `preexec_fn`. A shell's background job, such as these tests may be, hands down that SIGINT is ignored."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def scene(height, width, channels=1, seed=0):
    """Ramps, texture, edges, black and white. Integer arithmetic only, so it is the same everywhere."""
    y, x, c = np.ogrid[:height, :width, :channels]
    texture = ((x * 7919 + y * 104729 + seed * 31 + c) ** 2 >> 9) % (5 + 60 * (y // 9 % 3 == 2))
    ramp = np.abs((5 * x + 3 * y + 23 * c + 41 * seed) % 640 - 320) - 40
    pixels = np.clip(ramp + texture + 90 * ((x // 11 + y // 13) % 3 == 1), 0, 255).astype(np.uint8)
    return pixels[..., 0] if channels == 1 else pixels


def noise(*shape, seed=0):
    return np.random.default_rng(seed).integers(0, 256, shape, np.uint8)


def photograph(grey=True):
    from skimage import data

    return data.camera()[60:252, 150:342] if grey else data.astronaut()[40:232, 130:322]


def as_array(picture):
    return picture.cpu().permute(1, 2, 0).squeeze(2).numpy()


def decoded(data, method="mrf", **options):
    return as_array(msdec.decode(data, method, "cpu", **options))


def gap(first, second):
    return np.abs(np.asarray(first, float) - np.asarray(second, float)).max()


@st.composite
def cases(draw, largest=40, bits=range(2, 7), blocks=range(2, 5)):
    """A picture, and arguments for `encode`."""
    layout = draw(st.sampled_from(["grey", "rgb", *PATTERNS]))
    shape = draw(st.integers(1, largest)), draw(st.integers(1, largest))
    seed, channels = draw(st.integers(0, 255)), 3 if layout == "rgb" else 1
    pixels = scene(*shape, channels, seed)
    pixels = draw(st.sampled_from([pixels, pixels, noise(*pixels.shape, seed=seed), np.full_like(pixels, seed)]))
    choices = {"bits": bits, "block": blocks, "overflow": RULES, "coder": CODERS}
    settings = {name: draw(st.sampled_from(values)) for name, values in choices.items()}
    if settings["block"] == 3 and settings["bits"] <= 4:
        settings["coder"] = draw(st.sampled_from(["ans", *ALL_CODERS]))
        settings["overflow"] = "carry" if settings["coder"] == "micro" else settings["overflow"]
    return pixels, settings | {"bayer": layout if layout in PATTERNS else None}


def levels_by_the_book(pixels, bits=3, block=3, overflow="carry", bayer=None, **_):
    """The quantiser as docs/format.md states it; shape (C, H, W)."""
    y, x = np.indices(pixels.shape[:2]) // (2 if bayer else 1) % block
    step = 256 >> bits
    shift = (2 * (y * block + np.where(y % 2, block - 1 - x, x)) * step + block**2) // (2 * block**2) % step
    v = np.atleast_3d(pixels).transpose(2, 0, 1).astype(int)
    rules = {
        "carry": v + shift,
        "wrap": (v + shift) % 256,
        "clamp": np.minimum(v + shift, 255),
        "subtract": np.maximum(v - shift, 0),
    }
    return rules[overflow] // step


def pieces(data):
    ends = parse(data).ends
    return [data[start:end] for start, end in zip([0, *ends], ends, strict=False)]
