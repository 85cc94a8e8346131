"""Random panels, rules and text over a training crop.

Photographs hold few hard edges between flat colours. A network that sees no others draws halos around captions, time
stamps and screen text, and loses to the MRF there.
"""

import string
from functools import cache

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from msdec.train.pixels import is_grey

Colour = tuple[int, ...]

_CHARACTERS = list(string.ascii_lowercase * 3 + string.ascii_uppercase + string.digits + string.punctuation + " " * 24)
_BRIGHTNESSES = (0, 256), (-20, 60), (215, 275)  # any, dark or light
_TINTS = 0, 8, 50, 110  # deviations from grey
_LINES, _LINE_LENGTH = 256, 160  # rendering text holds the GIL, so crops cut theirs from a stock of lines


@cache
def _line(number: int) -> tuple[float, Image.Image]:
    """A font size, and the mask of a line of random text in it."""
    random = np.random.default_rng(number)
    size = 9 * 3 ** random.random() ** 2  # mostly small
    font = ImageFont.load_default(size)
    text = "".join(random.choice(_CHARACTERS, _LINE_LENGTH))
    mask = Image.new("L", (int(font.getlength(text)), int(1.5 * size)))
    draw = ImageDraw.Draw(mask)
    draw.fontmode = "1" if random.random() < 0.15 else "L"  # without smoothing, or with it
    draw.text((random.random(), random.random()), text, 255, font, stroke_width=random.choice([0, 0, 0, 0.25]))
    return size, mask


def lettered(window: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A square uint8 (H, W, 3) picture, partly or wholly drawn over. A grey one stays grey."""
    return laid_over(window, draw_lettering(len(window), is_grey(window), random))


def laid_over(window: np.ndarray, lettering: np.ndarray) -> np.ndarray:
    if lettering.shape[2] == 3:
        return lettering
    return (
        (lettering[..., :3] + window * (1 - lettering[..., 3:] / np.float32(255)))
        .round()
        .clip(max=255)
        .astype(np.uint8)
    )


def draw_lettering(side: int, in_grey: bool, random: np.random.Generator) -> np.ndarray:
    """Return opaque RGB, or RGBA whose colours are multiplied by their alpha."""
    picture = Image.new("RGBa", (side, side))
    draw = ImageDraw.Draw(picture)

    def colour() -> Colour:
        grey = random.uniform(*_BRIGHTNESSES[random.integers(len(_BRIGHTNESSES))])
        tints = random.normal(0, 0 if in_grey else _TINTS[random.integers(len(_TINTS))], 3)
        return *(min(max(int(grey + tint), 0), 255) for tint in tints), 255

    def ink_for(paper: Colour) -> Colour:
        return max(colour(), colour(), colour(), key=lambda ink: abs(sum(ink) - sum(paper)))

    def box() -> list[int]:
        return np.sort(random.integers(-side // 2, side * 3 // 2, (2, 2)), axis=0).ravel().tolist()

    paper = colour()
    if is_opaque := random.random() < 0.9:
        draw.rectangle((0, 0, side, side), paper)
    for _ in range(random.integers(3)):
        draw.rectangle(box(), colour() if random.random() < 0.5 else None, colour(), int(random.integers(3)))

    size, line = _line(int(random.integers(_LINES)))
    ink = ink_for(paper)
    for top in np.arange(-random.uniform(0, size), side, size * random.uniform(1.1, 2)):
        ink = ink_for(paper) if random.random() < 0.25 else ink
        length = int(random.integers(min(2 * side, line.width)))
        start = int(random.integers(line.width - length))
        words = line.crop((start, 0, start + length, line.height))
        picture.paste(ink, (int(random.uniform(-side / 3, side / 3)), int(top)), words)
    return np.asarray(picture)[..., : 3 if is_opaque else 4].copy()
