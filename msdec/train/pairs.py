"""Training pairs, made on the fly: crop, augment, and only then quantise with the real encoder.

Note [Batches are a function of the step]
-----------------------------------------
Everything random about a batch comes from (seed, rank, step). A resumed run therefore sees what an unbroken one
would have seen, and a checkpoint needs no generator state.
"""

from dataclasses import dataclass
from functools import lru_cache

import kornia
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.encoder.quantise import quantise
from msdec.format.settings import Layout, Overflow, Quantiser
from msdec.reconstruct.mosaic import PLANES, stack_planes
from msdec.reconstruct.neural.network import Inputs, network_inputs
from msdec.reconstruct.observation import Observation
from msdec.train.corpus import Corpus, mosaic
from msdec.train.lettering import lettered

# Crops come from a window of images that slides through the shuffled folder. Of each image it holds one region, so
# it takes at most 450 MB whatever the folder's size.
_WINDOW, _REGION, _STEPS_PER_IMAGE = 256, 768, 8
_CROP_TILES = 24

# `wrap` is absent because it reaches the network unwrapped, as `carry`.
_RULES = {Overflow.CARRY: 0.88, Overflow.CLAMP: 0.06, Overflow.SUBTRACT: 0.06}
_PATTERNS = [layout for layout in Layout if layout.is_bayer]
_PREFIX_SHARE, _LETTERED_SHARE = 0.2, 0.1
_DEFAULT_BITS_WEIGHT = 7  # against 1 for each other M


@dataclass(frozen=True)
class Recipe:
    """What the pairs are for."""

    channels: int
    block: int
    bits: tuple[int, ...]
    batch_size: int
    seed: int


def observe(picture: np.ndarray, quantiser: Quantiser, subimages: int) -> Observation:
    """What a receiver knows of a uint8 (C, H, W) picture after `subimages` subimages, under any rule but `wrap`."""
    return Observation.from_levels(torch.from_numpy(quantise(picture, quantiser))[None], quantiser, subimages)


class Pairs:
    """The batches of one rank. See Note [Batches are a function of the step]."""

    def __init__(self, corpus: Corpus, recipe: Recipe, rank: int = 0) -> None:
        self._corpus, self._recipe, self._rank = corpus, recipe, rank
        self._window = min(_WINDOW, 16 * len(corpus))
        self._regions: dict[int, np.ndarray] = {}

    def batch(self, step: int) -> tuple[Inputs, Tensor]:
        """The network's inputs, and the true pixels as float32 (B, C, H, W)."""
        random = np.random.default_rng([self._recipe.seed, self._rank, 0, step])
        first = step // _STEPS_PER_IMAGE
        self._regions = {place: region for place, region in self._regions.items() if place >= first}
        places = first + random.integers(self._window, size=self._recipe.batch_size)
        crops = [self._crop(self._region(int(place)), random) for place in places]
        inputs = [network_inputs(self._observe(crop, random)) for crop in crops]
        return Inputs(*map(torch.cat, zip(*inputs, strict=True))), torch.from_numpy(np.stack(crops)).float()

    def _region(self, place: int) -> np.ndarray:
        if place not in self._regions:
            epoch, index = divmod(place, len(self._corpus))
            pixels = self._corpus.read_from(_shuffle(len(self._corpus), self._recipe.seed, self._rank, epoch)[index])
            random = np.random.default_rng([self._recipe.seed, self._rank, 1, place])
            self._regions[place] = _random_window(pixels, _REGION, random).copy()
        return self._regions[place]

    def _crop(self, region: np.ndarray, random: np.random.Generator) -> np.ndarray:
        if self._recipe.channels == PLANES:
            return _bayer_crop(region, self._recipe.block, random)
        side, grey = _CROP_TILES * self._recipe.block, self._recipe.channels == 1
        bayer_plane, enlarged = grey and random.random() < 0.1, random.random() < 0.15
        if bayer_plane:  # one colour at every other pixel, aliasing and all
            region = region[::2, ::2]
        source_side = int(side / random.uniform(1, 1.6)) if enlarged else side
        crop = _random_square(region, source_side, random)
        if grey:
            crop = crop[random.integers(3), None] if bayer_plane else kornia.color.rgb_to_grayscale(crop)
        if enlarged:
            crop = _resized(crop, side)
        return _to_bytes(_retone(crop, random))

    def _observe(self, crop: np.ndarray, random: np.random.Generator) -> Observation:
        odds = np.array([_DEFAULT_BITS_WEIGHT if bits == 3 else 1 for bits in self._recipe.bits])
        bits = int(random.choice(self._recipe.bits, p=odds / odds.sum()))
        rule = list(_RULES)[random.choice(len(_RULES), p=list(_RULES.values()))]
        quantiser = Quantiser(bits, self._recipe.block, rule)
        is_prefix = random.random() < _PREFIX_SHARE
        return observe(
            crop, quantiser, int(random.integers(1, quantiser.subimages)) if is_prefix else quantiser.subimages
        )


@lru_cache(maxsize=32)
def _shuffle(count: int, seed: int, rank: int, epoch: int) -> np.ndarray:
    return np.random.default_rng([seed, rank, 2, epoch]).permutation(count)


def _random_window(pixels: np.ndarray, side: int, random: np.random.Generator) -> np.ndarray:
    top, left = (random.integers(max(length - side, 0) + 1) for length in pixels.shape[:2])
    return pixels[top : top + side, left : left + side]


def _random_square(region: np.ndarray, side: int, random: np.random.Generator) -> Tensor:
    """A window of `region` in any of its eight orientations, as (3, side, side) in 0 to 1."""
    window = _random_window(region, side, random)
    window = np.pad(window, [(0, side - length) for length in window.shape[:2]] + [(0, 0)], "symmetric")
    if random.random() < _LETTERED_SHARE:
        window = lettered(window, random)
    window = np.rot90(window[:: random.choice((1, -1))], int(random.integers(4)))
    return torch.from_numpy(window.transpose(2, 0, 1).copy()) / 255


def _bayer_crop(region: np.ndarray, block: int, random: np.random.Generator) -> np.ndarray:
    """The four planes of a mosaic of any pattern. A grey image is taken as a raw frame, and keeps its own mosaic."""
    side = 2 * _CROP_TILES * block
    crop = _random_square(region, side, random)
    if not torch.equal(crop[0], crop[1]):
        if random.random() < 0.3:  # a sensor's own pixels are softer than those of a reduced photograph
            source_side = int(side / random.uniform(1, 2))
            crop = _resized(crop[:, :source_side, :source_side], side)
        if random.random() < 0.2:  # raw data is often linear, and green before its white balance
            gains = torch.tensor([random.uniform(0.45, 1), 1, random.uniform(0.45, 1)])
            crop = crop ** random.uniform(1, 2.2) * gains[:, None, None]
    pixels = _to_bytes(_retone(crop, random)).transpose(1, 2, 0)
    return stack_planes(mosaic(pixels, _PATTERNS[random.integers(len(_PATTERNS))])[None], block)


def _resized(crop: Tensor, side: int) -> Tensor:
    return F.interpolate(crop[None], (side, side), mode="bicubic")[0].clamp(0, 1)


def _to_bytes(crop: Tensor) -> np.ndarray:
    return (crop * 255).round().clamp(0, 255).byte().numpy()


def _retone(crop: Tensor, random: np.random.Generator) -> Tensor:
    """Vary a (C, H, W) crop in 0 to 1, so that the same scene meets the quantiser's steps in new places."""
    if len(crop) == 3 and random.random() < 0.3:
        crop = kornia.enhance.adjust_saturation_with_gray_subtraction(crop, random.uniform(0, 1.3))
    if random.random() < 0.6:
        crop = kornia.enhance.adjust_gamma(crop, random.uniform(0.75, 1.33), random.uniform(0.85, 1.15))
        crop = crop + random.uniform(-0.04, 0.04)
    if random.random() < 0.15:  # sensor noise or grain
        shape = crop.shape[random.integers(2) :]
        crop = crop + torch.from_numpy(random.standard_normal(shape, np.float32)) * random.uniform(0, 3 / 255)
    return crop
