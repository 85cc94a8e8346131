"""Random panels, rules and text over a training crop.

Photographs hold few hard edges between flat colours. A network that sees no others draws halos around captions, time
stamps and screen text, and loses to the MRF there.
"""

import string

import numpy as np
from PIL import Image, ImageDraw, ImageFont

Colour = tuple[int, ...]

_CHARACTERS = list(string.ascii_lowercase * 3 + string.ascii_uppercase + string.digits + string.punctuation + " " * 24)


def lettered(window: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A square uint8 (H, W, 3) picture, partly or wholly drawn over. A grey one stays grey."""
    side = len(window)
    is_grey = np.array_equal(window[..., 0], window[..., 1])
    picture = Image.fromarray(window)
    draw = ImageDraw.Draw(picture)

    def colour() -> Colour:
        level = random.choice([random.integers(256), random.integers(-20, 60), random.integers(215, 275)])
        tint = random.normal(0, 0 if is_grey else random.choice([0, 8, 70]), 3)
        return tuple(np.clip(level + tint, 0, 255).astype(int).tolist())

    def ink_for(paper: Colour) -> Colour:
        return max(colour(), colour(), colour(), key=lambda ink: abs(sum(ink) - sum(paper)))

    def box() -> list[int]:
        return np.sort(random.integers(-side // 2, side * 3 // 2, (2, 2)), axis=0).ravel().tolist()

    paper = colour()
    if random.random() < 0.9:
        draw.rectangle((0, 0, side, side), paper)
    for _ in range(random.integers(3)):
        draw.rectangle(box(), colour() if random.random() < 0.5 else None, colour(), int(random.integers(3)))

    size = 9 * 3 ** random.random() ** 2  # mostly small
    font = ImageFont.load_default(size)
    ink = ink_for(paper)
    stroke = random.choice([0, 0, 0, 0.25])
    draw.fontmode = "1" if random.random() < 0.15 else "L"  # without smoothing, or with it
    for top in np.arange(-random.uniform(0, size), side, size * random.uniform(1.1, 2)):
        ink = ink_for(paper) if random.random() < 0.25 else ink
        text = "".join(random.choice(_CHARACTERS, random.integers(int(4 * side / size) + 1)))
        draw.text((random.uniform(-side / 3, side / 3), top), text, ink, font, stroke_width=stroke)
    return np.asarray(picture)
