"""The pictures that the model is fitted on: varied crops of the images, as levels."""

from collections.abc import Sequence

import numpy as np

from msdec.encoder.quantise import quantise
from msdec.entropy.ans.definition import bordered
from msdec.format.settings import Layout, Overflow, Quantiser
from msdec.train.corpus import mosaic, to_grey
from msdec.train.lettering import lettered

SIDE = 240  # of a plane


def random_levels(
    images: Sequence[np.ndarray], layout: Layout, quantiser: Quantiser, count: int, random: np.random.Generator
) -> np.ndarray:
    """`bordered` planes of `count` pictures, shape (planes, count, H, W)."""
    pictures = [_in_layout(_crop(images, SIDE * (2 if layout.is_bayer else 1), random), layout) for _ in range(count)]
    if quantiser.overflow is Overflow.CLAMP:  # half of them stand for `subtract`
        pictures[::2] = [255 - picture for picture in pictures[::2]]
    return bordered(
        [quantise(np.stack([picture[plane] for picture in pictures]), quantiser) for plane in layout.planes]
    )


def _crop(images: Sequence[np.ndarray], side: int, random: np.random.Generator) -> np.ndarray:
    image = images[int(random.integers(len(images)))]
    top, left = (random.integers(max(length - side, 0) + 1) for length in image.shape[:2])
    crop = image[top : top + side, left : left + side]
    crop = np.pad(crop, [(0, side - length) for length in crop.shape[:2]] + [(0, 0)], "symmetric")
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
