"""Small steps on uint8 pictures, from which training material is made."""

import numpy as np

from msdec.format.settings import Layout
from msdec.images.raster import ReadOptions
from msdec.images.reading import read_raster


def random_window(pixels: np.ndarray, side: int, random: np.random.Generator, multiple: int = 1) -> np.ndarray:
    """At most `side` square, with its corner on a `multiple`."""
    top, left = (random.integers(max(length - side, 0) // multiple + 1) * multiple for length in pixels.shape[:2])
    return pixels[top : top + side, left : left + side]


def is_grey(pixels: np.ndarray) -> bool:
    """Of an (H, W, 3) picture."""
    return bool((pixels[..., 1:] == pixels[..., :1]).all())


def to_grey(pixels: np.ndarray) -> np.ndarray:
    """The luma of an RGB array, as `encode --grey` takes it."""
    return read_raster(pixels, ReadOptions(grey=True)).pixels


def mosaic(pixels: np.ndarray, layout: Layout) -> np.ndarray:
    """What a Bayer sensor would record of an (H, W, 3) picture."""
    frame = np.empty(pixels.shape[:2], np.uint8)
    for colour, (_, rows, columns) in zip(layout, layout.planes, strict=True):
        frame[rows, columns] = pixels[rows, columns, "RGB".index(colour)]
    return frame
