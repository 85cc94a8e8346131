"""What `--stop unchanged` saves and misses at each sensitivity: `python benchmarks/stop_rule.py IMAGES`.

Each image is a scene, in grey at 320×240, with fresh noise in every frame. Half of the trials move the pattern.
"""

import sys
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont, ImageOps

import msdec
from msdec.files.folders import find_images
from msdec.format.container import stop_after
from msdec.format.source import parse
from msdec.service.live_frame import LiveFrame
from msdec.service.stop_rules import find_rule

NOISE = 2  # σ, in grey values
WHOLE = 9
Pair = tuple[np.ndarray, np.ndarray]
random = np.random.default_rng(0)


def meter(scene: np.ndarray, height: int, light: float) -> Pair:
    """Return the scene with a meter in it, before and after its last digit changes."""
    pictures = [Image.fromarray(scene.astype(np.uint8)) for _ in range(2)]
    for reading, picture in enumerate(pictures, int(random.integers(100_000, 999_999))):
        pen = ImageDraw.Draw(picture)
        pen.rectangle((80, 90, 240, 140), fill=190)
        pen.text((90, 100), str(reading), fill=50, font=ImageFont.load_default(height))
    return light * np.asarray(pictures[0]), light * np.asarray(pictures[1])


def square(scene: np.ndarray, side: int, contrast: int) -> Pair:
    after, (top, left) = scene.copy(), random.integers(0, 240 - side, 2)
    part = after[top : top + side, left : left + side]
    part += contrast if part.mean() < 128 else -contrast
    return scene, after


def subimages_taken(pair: Pair, sensitivity: str, moves: bool) -> int:
    kept, stream = (
        msdec.encode(np.clip(np.round(it + random.normal(0, NOISE, it.shape)), 0, 255).astype(np.uint8), frame=frame)
        for it, frame in zip(pair, (0, int(random.integers(1, 9))) if moves else (None, None), strict=True)
    )
    rule, memory = find_rule("unchanged", sensitivity), dict[str, object]()
    prefixes = (stop_after(stream, parse(stream), count) for count in range(1, WHOLE))
    frames = (LiveFrame("camera", msdec.info(it), it, kept, memory) for it in prefixes)
    return next((frame.header.subimages for frame in frames if rule and rule(frame)), WHOLE)


def main(folder: Path) -> None:
    fitted = (ImageOps.fit(Image.open(path).convert("L"), (320, 240)) for path in find_images([folder]))
    trials = [(np.asarray(it, float), moves) for it in fitted for moves in (False, True)]
    for sensitivity in ("8:20", "12:22", "18:48"):
        side, contrast = map(int, sensitivity.split(":"))
        still = Counter(subimages_taken((scene, scene), sensitivity, moves) for scene, moves in trials * 2)
        print(f"{sensitivity}: still frames by the subimages taken: {dict(sorted(still.items()))}")
        changes: dict[str, Callable[[np.ndarray], Pair]] = {
            "a digit of 14 pixels": partial(meter, height=14, light=1),
            "one of 24, at a quarter of the light": partial(meter, height=24, light=0.25),
            "a square of 48 pixels and 8 grey values": partial(square, side=48, contrast=8),
            "the square that it names": partial(square, side=side, contrast=contrast),
        }
        for name, change in changes.items():
            missed = sum(subimages_taken(change(scene), sensitivity, moves) < WHOLE for scene, moves in trials)
            print(f"  {name}: missed {missed} of {len(trials)}", flush=True)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
