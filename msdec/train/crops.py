"""The host's part of a training batch: cutting crops, and drawing the random numbers that will vary them.

Note [Batches are a function of the step]
-----------------------------------------
Everything random about a batch comes from (seed, rank, step). A resumed run therefore sees what an unbroken one
would have seen, whichever worker cuts it, and a checkpoint needs no generator state.
"""

import threading
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from functools import lru_cache
from itertools import count
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from msdec.format.settings import Layout
from msdec.pipeline.executors.threads import Threads
from msdec.pipeline.executors.window import in_order
from msdec.reconstruct.mosaic import PLANES
from msdec.train.corpus import Corpus, is_grey, random_window
from msdec.train.lettering import lettered

# Crops come from a window of images that slides through the shuffled folder. Of each image it holds one region, so
# it takes at most 450 MB whatever the folder's size.
_WINDOW, _REGION, _STEPS_PER_IMAGE = 256, 768, 8
_CROP_CELLS = 24

LUMA = (0.299, 0.587, 0.114)
_CLAMPED_SHARE = 0.12  # half are negatives, which stand for `subtract`; `wrap` reaches the network as `carry`
_TEXT_SHARE = {1: 0.12, 3: 0.1, PLANES: 0.25}  # a mosaic breaks up thin strokes, and needs more practice
_DEFAULT_BITS_WEIGHT = 7  # against 1 for each other M


@dataclass(frozen=True)
class Recipe:
    """What the batches are for."""

    channels: int
    block: int
    bits: tuple[int, ...]
    prefix_share: float
    batch_size: int
    seed: int
    text_share: float | None = None


class Knobs(NamedTuple):
    """How one crop is to be varied and quantised. On the device each is a tensor of shape (B, 1, 1, 1).

    Attributes:
        softness: How far the colour differences are blurred, as cameras and JPEG do; 0 to 1.
        red: The gain of red; likewise `green` and `blue`. For the grey model, the three are then summed.
        noise: Its deviation, in grey values.
        grain: 1 if the noise is the same in every channel.
        is_raw: 1 if the image is a mosaic already, so that its true colours are unknown.
    """

    softness: float
    saturation: float
    gamma: float
    red: float
    green: float
    blue: float
    offset: float
    noise: float
    grain: float
    negative: float
    clamps: float
    bits: float
    subimages: float
    is_raw: float


class Crops(NamedTuple):
    """One batch, before the device has it.

    Attributes:
        pixels: uint8 of shape (B, H, W, 3).
        knobs: float32 of shape (B, len(Knobs)).
        seed: For the noise.
        settings: Each crop's M and number of subimages, as in `knobs`. These stay on the host.
    """

    pixels: Tensor
    knobs: Tensor
    layout: Layout
    seed: int
    settings: tuple[tuple[int, int], ...]


class Cutter:
    """The batches of one rank. See Note [Batches are a function of the step]."""

    def __init__(self, corpus: Corpus, recipe: Recipe, rank: int = 0, *, pinned: bool = False) -> None:
        self._corpus = corpus
        self._recipe = recipe
        self._rank = rank
        self._pinned = pinned
        self._window = min(_WINDOW, 16 * len(corpus))
        self._regions: dict[int, np.ndarray] = {}
        self._lock = threading.Lock()

    def batches(self, first_step: int, threads: int) -> Generator[Crops, None, None]:
        """Yield every batch from `first_step` on, cut ahead of time by background threads."""
        with closing(in_order(Threads(max(threads, 2)), lambda step, _: self.batch(step), count(first_step))) as ahead:
            for _, future in ahead:
                yield future.result()

    def batch(self, step: int) -> Crops:
        recipe = self._recipe
        random = np.random.default_rng([recipe.seed, self._rank, 0, step])
        first = step // _STEPS_PER_IMAGE
        with self._lock:
            self._regions = {place: region for place, region in self._regions.items() if place >= first}
        places = first + random.integers(self._window, size=recipe.batch_size)
        text_share = _TEXT_SHARE[recipe.channels] if recipe.text_share is None else recipe.text_share
        has_text = random.random(recipe.batch_size) < text_share
        crops = [self._crop(self._region(int(at)), text, random) for at, text in zip(places, has_text, strict=True)]
        pixels = torch.from_numpy(np.stack(crops))
        drawn = [self._knobs(crop, text, random) for crop, text in zip(crops, has_text, strict=True)]
        knobs = torch.from_numpy(np.array(drawn, np.float32))
        if self._pinned:
            pixels, knobs = pixels.pin_memory(), knobs.pin_memory()
        mosaic = Layout.GRBG if step % 2 else Layout.RGGB
        layout = {1: Layout.GREY, 3: Layout.RGB, PLANES: mosaic}[recipe.channels]
        settings = tuple((int(it.bits), int(it.subimages)) for it in drawn)
        return Crops(pixels, knobs, layout, int(random.integers(1 << 62)), settings)

    def _region(self, place: int) -> np.ndarray:
        if (region := self._regions.get(place)) is None:
            epoch, index = divmod(place, len(self._corpus))
            pixels = self._corpus.read_from(_shuffle(len(self._corpus), self._recipe.seed, self._rank, epoch)[index])
            random = np.random.default_rng([self._recipe.seed, self._rank, 1, place])
            region = random_window(pixels, _REGION, random).copy()
            with self._lock:
                self._regions[place] = region
        return region

    def _crop(self, region: np.ndarray, has_text: bool, random: np.random.Generator) -> np.ndarray:
        """A square of `region` in any of its eight orientations, perhaps lettered or enlarged."""
        recipe, channels = self._recipe, self._recipe.channels
        is_mosaic = channels == PLANES
        side = _CROP_CELLS * recipe.block * (2 if is_mosaic else 1)
        if channels == 1 and random.random() < 0.1:  # one plane of a mosaic, aliasing and all
            region = region[::2, ::2, [random.integers(3)] * 3]
        window = random_window(region, side, random)
        window = np.pad(window, [(0, side - length) for length in window.shape[:2]] + [(0, 0)], "symmetric")
        if has_text:
            window = lettered(window, random)
        elif random.random() < 0.2 and not (is_mosaic and is_grey(window)):
            # A sensor's own pixels are softer than those of a reduced photograph.
            part = side / random.uniform(1, 2 if is_mosaic else 1.6)
            enlarged = Image.fromarray(window).resize((side, side), Image.Resampling.BICUBIC, (0, 0, part, part))
            window = np.asarray(enlarged)
        if is_mosaic and random.random() < 0.5:  # BGGR and GBRG are the other two patterns with red and blue swapped
            window = window[..., ::-1]
        return np.rot90(window[:: random.choice((1, -1))], int(random.integers(4)))

    def _knobs(self, crop: np.ndarray, has_text: bool, random: np.random.Generator) -> Knobs:
        """Vary the tone, so that the same scene meets the quantiser's steps in new places."""
        recipe = self._recipe

        def sometimes(share: float, least: float, most: float, otherwise: float) -> float:
            return random.uniform(least, most) if random.random() < share else otherwise

        is_raw = recipe.channels == PLANES and is_grey(crop)
        gains = np.array(LUMA if recipe.channels == 1 else (1.0, 1.0, 1.0))
        gamma, offset = 1.0, 0.0
        if random.random() < 0.6:
            gains *= random.uniform(0.85, 1.15)
            gamma, offset = random.uniform(0.75, 1.33), random.uniform(-10, 10)
        if recipe.channels == PLANES and not is_raw and random.random() < 0.15:
            gamma *= random.uniform(1, 2.2)  # raw data is often linear, and green before its white balance
            gains[::2] *= random.uniform(0.45, 1, 2)
        clamps = random.random() < _CLAMPED_SHARE
        odds = np.array([_DEFAULT_BITS_WEIGHT if bits == 3 else 1 for bits in recipe.bits])
        whole = recipe.block**2
        return Knobs(
            softness=0 if has_text else sometimes(0.4, 0.5, 1, 0),  # blurred ink would teach a network to draw halos
            saturation=sometimes(0.3, 0, 1.3, 1),
            gamma=gamma,
            red=gains[0],
            green=gains[1],
            blue=gains[2],
            offset=offset,
            noise=sometimes(0.15, 0, 3, 0),
            grain=random.random() < 0.5,
            negative=clamps and random.random() < 0.5,
            clamps=clamps,
            bits=random.choice(recipe.bits, p=odds / odds.sum()),
            subimages=int(random.integers(1, whole)) if random.random() < recipe.prefix_share else whole,
            is_raw=is_raw,
        )


@lru_cache(maxsize=32)
def _shuffle(count: int, seed: int, rank: int, epoch: int) -> np.ndarray:
    return np.random.default_rng([seed, rank, 2, epoch]).permutation(count)
