"""JPEG, WebP and AVIF, at the size of a given stream."""

import io
from bisect import bisect_left
from collections.abc import Callable, Container
from dataclasses import dataclass
from functools import cache

import numpy as np
from PIL import Image, features

from msdec.errors import ImageError
from msdec.evaluation.metrics import psnr

LONGEST_SIDE = {"JPEG": 65500, "WEBP": 16383, "AVIF": 16384}
_SUBSAMPLINGS = {"JPEG": ("4:2:0", "4:4:4"), "WEBP": ("4:2:0",), "AVIF": ("4:2:0", "4:4:4")}


@dataclass(frozen=True)
class Rival:
    """A picture encoded and decoded by a baseline codec.

    Attributes:
        subsampling: Of its chroma, such as "4:2:0"; None for a grey picture.
    """

    file: bytes
    pixels: np.ndarray
    subsampling: str | None

    @property
    def size(self) -> int:
        return len(self.file)

    def label(self, codec: str) -> str:
        return f"{codec} {self.subsampling}" if self.subsampling else codec


def codecs_for(pixels: np.ndarray, wanted: Container[str] = LONGEST_SIDE) -> list[str]:
    """Return those of the `wanted` that can hold the picture, and that this build of Pillow has."""
    fitting = [codec for codec, side in LONGEST_SIDE.items() if codec in wanted and max(pixels.shape) <= side]
    return [codec for codec in fitting if codec != "AVIF" or features.check("avif")]


def save(pixels: np.ndarray, codec: str, **options: object) -> bytes:
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, codec, **options)
    return file.getvalue()


def bracket(
    pixels: np.ndarray, codec: str, size: int, before_each_try: Callable[[], None] = lambda: None
) -> list[Rival]:
    """The results of the two qualities whose files lie on either side of `size`; of one, if `size` is out of reach.

    Of a codec's subsamplings, it gets the one that reaches `size`, and is the better there.
    """

    def merit(rivals: list[Rival]) -> tuple[bool, float]:
        return min(it.size for it in rivals) <= size, at_size(rivals, size, [psnr(pixels, it.pixels) for it in rivals])

    subsamplings = _SUBSAMPLINGS[codec] if pixels.ndim == 3 else (None,)
    return max((_around(pixels, codec, it, size, before_each_try) for it in subsamplings), key=merit)


def at_size(rivals: list[Rival], size: int, values: list[float]) -> float:
    """The rivals' `values`, interpolated in the logarithm of the size."""
    sizes, ordered = zip(*sorted(zip((it.size for it in rivals), values, strict=True)), strict=True)
    return float(np.interp(np.log(size), np.log(sizes), ordered))


def nearest_rival(pixels: np.ndarray, codec: str, size: int, before_each_try: Callable[[], None]) -> Rival:
    if codec not in codecs_for(pixels):
        raise ImageError(f"{codec} cannot hold a picture this large, or this build of Pillow lacks it")
    return min(bracket(pixels, codec, size, before_each_try), key=lambda it: abs(it.size - size))


def _around(
    pixels: np.ndarray, codec: str, subsampling: str | None, size: int, before_each_try: Callable[[], None]
) -> list[Rival]:
    @cache
    def file(quality: int) -> bytes:
        before_each_try()
        options = {"subsampling": subsampling} if subsampling else {}
        return save(pixels, codec, quality=quality, optimize=True, **options)

    qualities, mode = range(1, 101), "L" if pixels.ndim == 2 else "RGB"
    above = bisect_left(qualities, size, key=lambda quality: len(file(quality)))
    files = [file(quality) for quality in qualities[max(above - 1, 0) : above + 1]]
    return [Rival(it, np.asarray(Image.open(io.BytesIO(it)).convert(mode)), subsampling) for it in files]
