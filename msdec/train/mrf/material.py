"""The crops that a prior is fitted to, and those that it is validated on."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F

from msdec.errors import ImageError
from msdec.format.settings import BITS
from msdec.reconstruct.camera import Microshift
from msdec.reconstruct.methods.mrf import MRF
from msdec.reconstruct.mosaic import as_colours
from msdec.reconstruct.mrf.prior import Kind
from msdec.train.corpus import Corpus
from msdec.train.examples import Example
from msdec.train.lettering import lettered
from msdec.train.pixels import random_window, to_grey
from msdec.train.splitting import MOST_HELD_OUT, Split

SIDE = 48  # of a crop to fit to; a multiple of every pattern's side, in a mosaic too
_JUDGED_SIDE = 240
_MOST_CROPS, _MOST_IMAGES = 24_000, 1000
_PIXELS_PER_CROP = 64  # of an image, at least; more crops than that would only repeat each other
_LETTERED_SHARE = 0.11  # of the crops get panels and text, so that captions stay sharp


class Material(NamedTuple):
    """For one kind of picture. A mosaic's is RGB, to be sampled as RGGB.

    Attributes:
        fitted: uint8 crops of shape (C, H, W).
        judged: From the validation images; or if none is of this kind, from a part of the others that is not fitted.
    """

    fitted: list[np.ndarray]
    judged: list[Example]


class _Picture(NamedTuple):
    """uint8 (H, W, 3), and what it can be material for. A raw frame is developed, and starts on a red pixel."""

    pixels: np.ndarray
    kinds: tuple[Kind, ...]

    @property
    def is_raw(self) -> bool:
        return self.kinds == (Kind.MOSAIC,)


def gather(images: Split, random: np.random.Generator) -> tuple[dict[Kind, Material], int]:
    """Return material for each kind that the images allow, and how many gave crops. Colour ones serve all three."""
    found: dict[Kind, Material] = defaultdict(lambda: Material([], []))
    for picture in _pictures(images.validation, MOST_HELD_OUT):
        for kind in picture.kinds:
            found[kind].judged.append(Example(_middle(picture.pixels).copy(), is_grey=False))
    has_own_judges, count, most = set(found), 0, _MOST_CROPS // min(len(images.training), _MOST_IMAGES)
    for picture in _pictures(images.training, _MOST_IMAGES):
        unjudged = [it for it in picture.kinds if it not in has_own_judges and len(found[it].judged) < MOST_HELD_OUT]
        if unjudged and picture.pixels.shape[1] >= 6:
            edge = picture.pixels.shape[1] // 6 * 4
            for kind in unjudged:
                found[kind].judged.append(Example(_middle(picture.pixels[:, edge:]).copy(), is_grey=False))
            picture = picture._replace(pixels=picture.pixels[:, :edge])
        for _ in range(min(most, picture.pixels[..., 0].size // _PIXELS_PER_CROP + 1)):
            crop = _random_crop(picture, random)
            for kind in picture.kinds:
                found[kind].fitted.append(_as_kind(crop, kind))
        count += 1
    if usable := {kind: found[kind] for kind in Kind if all(found[kind])}:
        return usable, count
    raise ImageError("none of the images can be read, or is as much as 6 pixels wide")


def _pictures(corpus: Corpus, most: int) -> Iterator[_Picture]:
    for example in corpus.spread(most):
        if example.bayer is not None:
            if min(example.pixels.shape[:2]) > 2:
                yield _Picture(_developed(example), (Kind.MOSAIC,))
        elif example.is_grey:
            yield _Picture(example.pixels, (Kind.GREY,))
        elif min(example.pixels.shape[:2]) > 1:
            yield _Picture(example.pixels, tuple(Kind))


@torch.no_grad()
def _developed(example: Example) -> np.ndarray:
    """Up to a megapixel of a raw frame as RGB. Its samples are the true ones.

    Its other colours are unknown. Those that the finest quantiser would give stand in, so that fitting to the samples
    does not spoil the demosaicing.
    """
    top, left = divmod(str(example.bayer).index("R"), 2)
    planes = F.pixel_unshuffle(torch.tensor(_middle(example.pixels[top:, left:, 0], 1024))[None, None].float(), 2)
    seen = Microshift(BITS[-1])(planes / 255)
    assert seen.layout is not None
    colours, samples = 255 * MRF.pretrained()(seen, demosaic=True), as_colours(planes, seen.layout, -1)
    return samples.where(samples >= 0, colours).round().byte()[0].permute(1, 2, 0).numpy()


def _middle(pixels: np.ndarray, side: int = _JUDGED_SIDE) -> np.ndarray:
    """Its corner is even, and so are its sides, unless they are 1."""
    height, width = (min(length // 2 * 2 or 1, side) for length in pixels.shape[:2])
    top, left = (pixels.shape[0] - height) // 4 * 2, (pixels.shape[1] - width) // 4 * 2
    return pixels[top : top + height, left : left + width]


def _random_crop(picture: _Picture, random: np.random.Generator) -> np.ndarray:
    window = random_window(picture.pixels, SIDE, random, multiple=2 if picture.is_raw else 1)
    window = np.pad(window, [(0, SIDE - length) for length in window.shape[:2]] + [(0, 0)], "reflect")
    if picture.is_raw:  # turning it would change its pattern
        return window
    window = np.rot90(window[:: random.choice((1, -1))], int(random.integers(4)))
    return lettered(np.ascontiguousarray(window), random) if random.random() < _LETTERED_SHARE else window


def _as_kind(crop: np.ndarray, kind: Kind) -> np.ndarray:
    return to_grey(np.ascontiguousarray(crop))[None].copy() if kind is Kind.GREY else crop.transpose(2, 0, 1).copy()
