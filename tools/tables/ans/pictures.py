"""The pictures that the model is fitted on: varied crops of the images, as levels."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np
from PIL import Image

from msdec.encoder.quantise import quantise
from msdec.entropy.ans.definition import bordered
from msdec.format.settings import Layout, Overflow, Quantiser
from msdec.train.lettering import lettered
from msdec.train.pixels import mosaic, to_grey

SIDE = 240  # of a plane
_MOST_WEIGHT = 40  # of one screenshot, in crops
_LEAST_SAMENESS = 0.6  # of a drawing's pixels equal their left neighbours

Crops: TypeAlias = Callable[[int, np.random.Generator], np.ndarray]  # gives a random RGB square of that side


def crops_by_style(images: Sequence[np.ndarray]) -> tuple[Crops, Crops]:
    """Photographs are cut from all the images. Drawings are cut from the screenshots among them, or made up."""
    screenshots = [it for it in images if (it[:, 1:] == it[:, :-1]).all(2).mean() >= _LEAST_SAMENESS]
    halved = [np.asarray(Image.fromarray(it).reduce(2)) for it in screenshots]  # as on a screen of less resolution
    by_area = [it for it in screenshots + halved for _ in range(min(it[..., 0].size // SIDE**2 + 1, _MOST_WEIGHT))]
    return partial(_photograph, images), partial(_drawing, by_area, images)


def random_levels(
    crops: Crops, layout: Layout, quantiser: Quantiser, count: int, random: np.random.Generator
) -> np.ndarray:
    """`bordered` planes of `count` pictures, shape (planes, count, H, W)."""
    pictures = [_in_layout(crops(SIDE * (2 if layout.is_bayer else 1), random), layout) for _ in range(count)]
    if quantiser.overflow is Overflow.CLAMP:  # half of them stand for `subtract`
        pictures[::2] = [255 - picture for picture in pictures[::2]]
    return bordered(
        [quantise(np.stack([picture[plane] for picture in pictures]), quantiser) for plane in layout.planes]
    )


def _window(images: Sequence[np.ndarray], side: int, random: np.random.Generator) -> np.ndarray:
    image = images[int(random.integers(len(images)))]
    top, left = (random.integers(max(length - side, 0) + 1) for length in image.shape[:2])
    crop = image[top : top + side, left : left + side]
    return np.pad(crop, [(0, side - length) for length in crop.shape[:2]] + [(0, 0)], "symmetric")


def _drawing(
    screenshots: Sequence[np.ndarray], images: Sequence[np.ndarray], side: int, random: np.random.Generator
) -> np.ndarray:
    chance = random.random()
    if chance < 0.1:
        return np.full((side, side, 3), random.integers(256, size=3), np.uint8)
    if chance < 0.3 or not screenshots:
        return lettered(_window(images, side, random), random)
    crop = _window(screenshots, side, random)[:, :: random.choice((1, -1)), random.permutation(3)]
    if random.random() < 0.5:  # the same shapes in other colours
        black, white = random.integers(-30, 60), random.integers(195, 285)
        curve = np.rint(np.linspace(black, white, 256)).clip(0, 255).astype(np.uint8)
        crop = curve[:: random.choice((1, -1))][crop]
    return crop


def _photograph(images: Sequence[np.ndarray], side: int, random: np.random.Generator) -> np.ndarray:
    crop = _window(images, side, random)
    chance = random.random()
    if chance < 0.03:
        return lettered(crop, random)
    if chance < 0.05:
        return np.full_like(crop, random.integers(256, size=3))
    crop = np.rot90(crop[:: random.choice((1, -1))], int(random.integers(4)))
    # A new tone curve makes the scene meet the quantiser's steps in new places.
    curve = 255 * np.linspace(0, 1, 256) ** random.uniform(0.85, 1.18) * random.uniform(0.92, 1.08)
    crop = np.rint(curve + random.uniform(-4, 4)).astype(np.int16)[crop]
    if random.random() < 0.25:  # sensor noise or grain
        crop += np.rint(random.standard_normal((side, side, 1), np.float32) * random.uniform(0.5, 3.5)).astype(np.int16)
    return crop.clip(0, 255).astype(np.uint8)


def _in_layout(crop: np.ndarray, layout: Layout) -> np.ndarray:
    """(H, W, 3) as (C, H, W)."""
    if layout is Layout.RGB:
        return crop.transpose(2, 0, 1)
    return (mosaic(crop, layout) if layout.is_bayer else to_grey(crop))[None]
