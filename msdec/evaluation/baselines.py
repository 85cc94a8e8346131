"""JPEG, WebP and AVIF, at the size of a given stream."""

import io
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from PIL import Image, features

from msdec.errors import ImageError

LONGEST_SIDE = {"JPEG": 65500, "WEBP": 16383, "AVIF": 16384}


@dataclass(frozen=True)
class Rival:
    """A picture after another codec, and its file's size in bytes."""

    pixels: np.ndarray
    size: int


def codecs_for(pixels: np.ndarray) -> list[str]:
    """Those that can hold the picture, and that this build of Pillow has."""
    fitting = [codec for codec, side in LONGEST_SIDE.items() if max(pixels.shape) <= side]
    return [codec for codec in fitting if codec != "AVIF" or features.check("avif")]


def save(pixels: np.ndarray, codec: str, **options: object) -> bytes:
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, codec, **options)
    return file.getvalue()


def bracket(pixels: np.ndarray, codec: str, size: int) -> list[Rival]:
    """The results of the two qualities whose files lie on either side of `size`; of one, if `size` is out of reach."""
    mode = "L" if pixels.ndim == 2 else "RGB"
    files = _files_around(pixels, codec, size, lambda: None)
    return [Rival(np.asarray(Image.open(io.BytesIO(it)).convert(mode)), len(it)) for it in files]


def nearest_file(pixels: np.ndarray, codec: str, size: int, before_each_try: Callable[[], None]) -> bytes:
    if codec not in codecs_for(pixels):
        raise ImageError(f"{codec} cannot hold a picture this large")
    return min(_files_around(pixels, codec, size, before_each_try), key=lambda file: abs(len(file) - size))


def _files_around(pixels: np.ndarray, codec: str, size: int, before_each_try: Callable[[], None]) -> list[bytes]:
    @cache
    def file(quality: int) -> bytes:
        before_each_try()
        return save(pixels, codec, quality=quality, optimize=True)

    qualities = range(1, 101)
    above = bisect_left(qualities, size, key=lambda quality: len(file(quality)))
    return [file(quality) for quality in qualities[max(above - 1, 0) : above + 1]]
