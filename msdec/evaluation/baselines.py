"""JPEG and WebP, at the size of a given stream."""

import io
from bisect import bisect_left
from dataclasses import dataclass
from functools import cache

import numpy as np
from PIL import Image

LONGEST_SIDE = {"JPEG": 65500, "WEBP": 16383}


@dataclass(frozen=True)
class Rival:
    """A picture after another codec, and its file's size in bytes."""

    pixels: np.ndarray
    size: int


def save(pixels: np.ndarray, codec: str, **options: object) -> bytes:
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, codec, **options)
    return file.getvalue()


def bracket(pixels: np.ndarray, codec: str, size: int) -> list[Rival]:
    """The results of the two qualities whose files lie on either side of `size`; of one, if `size` is out of reach."""

    @cache
    def file(quality: int) -> bytes:
        return save(pixels, codec, quality=quality, optimize=True)

    qualities = range(1, 101)
    above = bisect_left(qualities, size, key=lambda quality: len(file(quality)))
    mode = "L" if pixels.ndim == 2 else "RGB"
    files = [file(quality) for quality in qualities[max(above - 1, 0) : above + 1]]
    return [Rival(np.asarray(Image.open(io.BytesIO(it)).convert(mode)), len(it)) for it in files]
