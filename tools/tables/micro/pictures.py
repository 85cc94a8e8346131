"""The planes that the model is fitted on: the images as small, noisy and colour cameras would see them."""

from collections.abc import Sequence

import numpy as np
from PIL import Image

from msdec.encoder.ycbcr import to_ycbcr
from msdec.train.pixels import random_window, to_grey

SIDE = 240  # of a small camera's frame. Only the left half of each square is kept, to see more scenes
_SCALES = 1, 1, 1, 0.75, 0.6, 0.5
_NOISES = 0, 0, 0, 1, 2, 4  # standard deviations, in grey values
_CHROMA_SHARE, _MOSAIC_SHARE = 0.12, 0.08


def random_planes(images: Sequence[np.ndarray], per_image: int, random: np.random.Generator) -> np.ndarray:
    """Cut planes from RGB images. Returns uint8 of shape (planes, SIDE, SIDE / 2)."""
    return np.stack([_random_plane(image, random)[:, : SIDE // 2] for image in images for _ in range(per_image)])


def _random_plane(image: np.ndarray, random: np.random.Generator) -> np.ndarray:
    kind, noise = random.random(), random.choice(_NOISES)
    if kind < _CHROMA_SHARE:
        plane, noise = to_ycbcr(_crop(image, 2 * SIDE, random))[random.integers(1, 3)], noise / 3
    elif kind < _CHROMA_SHARE + _MOSAIC_SHARE:
        plane = _crop(image, 2 * SIDE, random)[::2, ::2, random.integers(3)]
    else:
        plane = to_grey(_crop(image, SIDE, random))
    exposed = plane * random.uniform(0.94, 1.06) + random.uniform(-4, 4)  # so that it meets the steps in new places
    return np.rint(exposed + random.normal(0, noise, plane.shape)).clip(0, 255).astype(np.uint8)


def _crop(image: np.ndarray, side: int, random: np.random.Generator) -> np.ndarray:
    window = random_window(image, round(side / random.choice(_SCALES)), random)
    scaled = np.asarray(Image.fromarray(window).resize((side, side), Image.Resampling.LANCZOS))
    return np.ascontiguousarray(scaled[:, :: random.choice((1, -1))])
