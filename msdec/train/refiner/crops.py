"""The host's part of a training batch: cutting crops, and drawing the random numbers that will vary them."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from msdec.format.settings import Layout, Overflow
from msdec.reconstruct.mosaic import PLANES
from msdec.train.examples import Example
from msdec.train.lettering import draw_lettering, laid_over
from msdec.train.ranks import Ranks
from msdec.train.refiner.options import RefinerOptions
from msdec.train.window import Window

LUMA = (0.299, 0.587, 0.114)
_CROP_CELLS = 24
_CLAMPED_SHARE = 0.12  # half are negatives, which stand for `subtract`; `wrap` reaches the network as `carry`
_TEXT_SHARE = {1: 0.12, 3: 0.1, PLANES: 0.25}  # a mosaic breaks up thin strokes, and needs more practice
_DEFAULT_BITS_WEIGHT = 7  # against 1 for each other M
# Drawing a lettering takes as long as cutting fifty crops, so each is used several times, from a stock that moves on.
_LETTERINGS, _USES = 128, 16
_CROPS, _LETTERING = 10, 11  # which random numbers are meant


class Knobs(NamedTuple):
    """How each crop is to be varied and quantised. Each has the shape (B,) on the host, and (B, 1, 1, 1) on the device.

    Attributes:
        down: The crop's height over that of the result, which is negative for a flip; likewise `across`.
        transposes: 1 to swap the two axes.
        swaps: 1 to swap red and blue, which gives the other two Bayer patterns.
        softness: How far the colour differences are blurred, as cameras and JPEG do; 0 to 1.
        red: The gain of red; likewise `green` and `blue`. For the grey model, the three are then summed.
        noise: The deviation of noise that is part of the picture, in grey values.
        grain: 1 if that noise is the same in every channel.
        sensor_noise: The deviation of noise that only the input gets.
        is_raw: 1 if the image is a mosaic already, so that its true colours are unknown.
    """

    bits: Any
    subimages: Any
    clamps: Any
    negative: Any
    is_raw: Any
    red: Any
    green: Any
    blue: Any
    down: Any = 1
    across: Any = 1
    transposes: Any = 0
    swaps: Any = 0
    softness: Any = 0
    saturation: Any = 1
    gamma: Any = 1
    offset: Any = 0
    noise: Any = 0
    grain: Any = 0
    sensor_noise: Any = 0


class Crops(NamedTuple):
    """One batch, before the device has it.

    Attributes:
        pixels: uint8 of shape (1, B, H, W, 3); or (2, B, H, W, 3), with their noisy partners.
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

    def __init__(self, window: Window, options: RefinerOptions, ranks: Ranks) -> None:
        self._window, self._options, self._ranks = window, options, ranks
        self._side = _CROP_CELLS * options.block * (2 if options.channels == PLANES else 1)
        text_share = _TEXT_SHARE[options.channels] if options.text_share is None else options.text_share
        self._text_share = 0 if options.has_targets else text_share  # nobody knows what the camera would make of it
        self._lettering = lru_cache(3 * _LETTERINGS)(self._new_lettering)

    def batch(self, step: int) -> Crops:
        options, is_pinned = self._options, self._ranks.device.type == "cuda"
        random = np.random.default_rng([options.seed, _CROPS, self._ranks.rank, step])
        examples, count = self._window.draw(step), options.batch_size
        shape = 1 + options.has_targets, count, self._side, self._side, 3
        pixels = torch.empty(shape, dtype=torch.uint8, pin_memory=is_pinned)
        self._cut(examples, pixels.numpy(), random)
        has_text = random.random(count) < self._text_share
        first = int(step * count * self._text_share / _USES)
        for index in np.flatnonzero(has_text):
            crop = pixels.numpy()[0, index]
            crop[:] = laid_over(
                crop, self._lettering(first + int(random.integers(_LETTERINGS)), examples[index].is_grey)
            )

        drawn = self._knobs(examples, has_text, random)
        knobs = torch.from_numpy(np.stack(np.broadcast_arrays(*drawn), 1).astype(np.float32))
        layout = {1: Layout.GREY, 3: Layout.RGB, PLANES: Layout.GRBG if step % 2 else Layout.RGGB}[options.channels]
        settings = tuple(zip(drawn.bits.tolist(), drawn.subimages.tolist(), strict=True))
        return Crops(
            pixels, knobs.pin_memory() if is_pinned else knobs, layout, int(random.integers(1 << 62)), settings
        )

    def _cut(self, examples: list[Example], pixels: np.ndarray, random: np.random.Generator) -> None:
        side, plane_share = self._side, 0.1 * (self._options.channels == 1 and not self._options.has_targets)
        for index, (down, across, chance) in enumerate(random.random((len(examples), 3)).tolist()):
            if chance < plane_share:  # one plane of a mosaic, aliasing and all
                channel = int(3 * chance / plane_share)
                windows = [examples[index].square(2 * side, down, across).pixels[::2, ::2, channel, None]]
            else:
                square = examples[index].square(side, down, across)
                windows = [it for it in (square.pixels, square.noisy) if it is not None]
            for crops, window in zip(pixels, windows, strict=True):
                crops[index] = window if window.shape[:2] == (side, side) else self._padded(window, examples[index])

    def _padded(self, window: np.ndarray, example: Example) -> np.ndarray:
        """A stream's levels hold only under their own shifts, so it is repeated in whole cells and not mirrored."""
        cell = self._side // _CROP_CELLS
        if example.sent:
            window = window[: len(window) // cell * cell or None, : window.shape[1] // cell * cell or None]
        lacking = [(0, self._side - length) for length in window.shape[:2]]
        return np.pad(window, [*lacking, (0, 0)], "wrap" if example.sent else "symmetric")

    def _new_lettering(self, number: int, is_grey: bool) -> np.ndarray:
        random = np.random.default_rng([self._options.seed, _LETTERING, self._ranks.rank, number])
        return draw_lettering(self._side, is_grey, random)

    def _knobs(self, examples: list[Example], has_text: np.ndarray, random: np.random.Generator) -> Knobs:
        options, draw = self._options, _Draw(random, len(examples))
        whole, is_mosaic = options.block**2, options.channels == PLANES
        odds = np.array([_DEFAULT_BITS_WEIGHT if bits == 3 else 1 for bits in options.bits])
        clamps, is_raw = draw.chance(_CLAMPED_SHARE), np.array([is_mosaic and it.is_grey for it in examples])
        red, green, blue = LUMA if options.channels == 1 else (1, 1, 1)
        knobs = Knobs(
            bits=random.choice(options.bits, len(examples), p=odds / odds.sum()),
            subimages=np.where(draw.chance(options.prefix_share), random.integers(1, whole, len(examples)), whole),
            clamps=clamps,
            negative=clamps & draw.chance(0.5),
            is_raw=is_raw,
            red=red,
            green=green,
            blue=blue,
            down=np.where(draw.chance(0.5), -1, 1),
            across=np.where(draw.chance(0.5), -1, 1),
            transposes=draw.chance(0.5),
            swaps=draw.chance(0.5 * is_mosaic),
        )
        if options.has_targets:  # a camera's noise depends on tone and scale, so these stay as they are
            return _as_sent(knobs, examples)
        knobs = _with_tone_varied(knobs, has_text, is_mosaic, draw)
        if options.noise:
            return knobs._replace(sensor_noise=random.uniform(*options.noise, len(examples)))
        return knobs._replace(noise=draw.sometimes(0.15, 0, 3, 0), grain=draw.chance(0.5))


class _Draw(NamedTuple):
    """Draws a number for each crop."""

    random: np.random.Generator
    crops: int

    def chance(self, share: Any) -> np.ndarray:
        return self.random.random(self.crops) < share

    def sometimes(self, share: Any, least: float, most: float, otherwise: float) -> np.ndarray:
        return np.where(self.chance(share), self.random.uniform(least, most, self.crops), otherwise)


def _with_tone_varied(knobs: Knobs, has_text: np.ndarray, is_mosaic: bool, draw: _Draw) -> Knobs:
    """So the same scene meets the quantiser's steps in new places. A mask serves as a share of 0 or 1."""
    is_toned, is_linear = draw.chance(0.6), draw.chance(0.15 * is_mosaic) & ~knobs.is_raw
    gain = draw.sometimes(is_toned, 0.85, 1.15, 1)
    # A sensor's own pixels are softer than those of a reduced photograph.
    enlargement = draw.sometimes(0.2 * ~(has_text | knobs.is_raw), 1, 2 if is_mosaic else 1.6, 1)
    return knobs._replace(
        down=knobs.down / enlargement,
        across=knobs.across / enlargement,
        softness=draw.sometimes(0.4 * ~has_text, 0.5, 1, 0),  # blurred ink would teach a network to draw halos
        saturation=draw.sometimes(0.3, 0, 1.3, 1),
        offset=draw.sometimes(is_toned, -10, 10, 0),
        # Raw data is often linear, and green before its white balance.
        gamma=draw.sometimes(is_toned, 0.75, 1.33, 1) * draw.sometimes(is_linear, 1, 2.2, 1),
        red=knobs.red * gain * draw.sometimes(is_linear, 0.45, 1, 1),
        green=knobs.green * gain,
        blue=knobs.blue * gain * draw.sometimes(is_linear, 0.45, 1, 1),
    )


def _as_sent(knobs: Knobs, examples: list[Example]) -> Knobs:
    """Give the crops of streams their own settings, and leave them the right way up."""
    for index, example in enumerate(examples):
        if example.sent:
            quantiser, subimages = example.sent
            knobs.bits[index], knobs.subimages[index] = quantiser.bits, min(knobs.subimages[index], subimages)
            knobs.clamps[index] = quantiser.overflow is not Overflow.CARRY
            knobs.negative[index] = quantiser.overflow is Overflow.SUBTRACT
            knobs.down[index], knobs.across[index], knobs.transposes[index] = 1, 1, False
    return knobs
