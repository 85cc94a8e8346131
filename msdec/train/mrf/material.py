"""The crops that a prior is fitted to, and those that it is judged on."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from msdec.encoder.quantise import quantise
from msdec.errors import ImageError
from msdec.format.settings import BITS, Layout, Quantiser
from msdec.images.raster import Raster
from msdec.reconstruct.methods.mrf import MRF
from msdec.reconstruct.mosaic import sampled_planes
from msdec.reconstruct.mrf.params import MrfParams
from msdec.reconstruct.mrf.prior import Kind
from msdec.reconstruct.observation import Observation
from msdec.reconstruct.operations import DEFINITIONS
from msdec.reconstruct.solvers import Slots, Solver, Task
from msdec.train.corpus import Corpus, is_grey, random_window, to_grey
from msdec.train.lettering import lettered

SIDE = 48  # of a crop to fit to; a multiple of every pattern's side, in a mosaic too
_JUDGED_SIDE = 240
_CROPS, _JUDGED_CROPS = 24_000, 16  # at most
_MOST_IMAGES = 1000
_LETTERED_SHARE = 0.11  # of the crops get panels and text, so that captions stay sharp
_LAYOUTS = {Kind.GREY: Layout.GREY, Kind.RGB: Layout.RGB, Kind.MOSAIC: Layout.RGGB}


class Material(NamedTuple):
    """For one kind of picture, uint8 crops of shape (C, H, W). A mosaic's are RGB, to be sampled as RGGB.

    Attributes:
        judged: From other images than `fitted`, or if there are none, from another part of the same ones.
    """

    fitted: list[np.ndarray]
    judged: list[np.ndarray]


class _Picture(NamedTuple):
    """uint8 (H, W, 3), and what it can be material for. A raw frame is developed, and starts on a red pixel."""

    pixels: np.ndarray
    kinds: tuple[Kind, ...]

    @property
    def is_raw(self) -> bool:
        return self.kinds == (Kind.MOSAIC,)


def gather(images: Corpus, held_out: Corpus, random: np.random.Generator) -> dict[Kind, Material]:
    """Material for each kind that the images allow: colour ones serve all three."""
    found: dict[Kind, Material] = defaultdict(lambda: Material([], []))
    for picture in _pictures(held_out, _JUDGED_CROPS) if held_out.paths != images.paths else ():
        for kind in picture.kinds:
            found[kind].judged.append(_as_kind(_middle(picture.pixels), kind))
    has_own_judges = set(found)
    for picture in _pictures(images, _MOST_IMAGES):
        unjudged = [it for it in picture.kinds if it not in has_own_judges and len(found[it].judged) < _JUDGED_CROPS]
        if unjudged and picture.pixels.shape[1] >= 6:
            edge = picture.pixels.shape[1] // 6 * 4
            for kind in unjudged:
                found[kind].judged.append(_as_kind(_middle(picture.pixels[:, edge:]), kind))
            picture = picture._replace(pixels=picture.pixels[:, :edge])
        for _ in range(_CROPS // min(len(images), _MOST_IMAGES)):
            crop = _random_crop(picture, random)
            for kind in picture.kinds:
                found[kind].fitted.append(_as_kind(crop, kind))
    if usable := {kind: found[kind] for kind in Kind if all(found[kind])}:
        return usable
    raise ImageError("none of the images can be read, or is as much as 6 pixels wide")


def observed(crops: np.ndarray, kind: Kind, quantiser: Quantiser, subimages: int, device: torch.device) -> Observation:
    """What a receiver would know of crops of shape (B, C, H, W)."""
    levels = quantise(samples_of(torch.from_numpy(crops), kind).numpy(), quantiser)
    return Observation.from_levels(torch.from_numpy(levels).to(device), quantiser, subimages, _LAYOUTS[kind])


def samples_of(pictures: Tensor, kind: Kind) -> Tensor:
    """The samples that a stream has of them."""
    return sampled_planes(pictures, Layout.RGGB) if kind is Kind.MOSAIC else pictures


def _pictures(corpus: Corpus, most: int) -> Iterator[_Picture]:
    for raster in corpus.spread(most):
        if raster.bayer is not None:
            if min(raster.pixels.shape) > 2:
                yield _Picture(_developed(raster), (Kind.MOSAIC,))
        elif raster.pixels.ndim == 2 or is_grey(raster.pixels):
            yield _Picture(np.atleast_3d(raster.pixels)[..., [0, 0, 0]], (Kind.GREY,))
        elif min(raster.pixels.shape[:2]) > 1:
            yield _Picture(raster.pixels, tuple(Kind))


def _developed(raster: Raster) -> np.ndarray:
    """Up to a megapixel of a raw frame as RGB. Its samples are the true ones.

    Its other colours are unknown. Those that the finest quantiser would give stand in, so that fitting to the samples
    does not spoil the demosaicing.
    """
    top, left = divmod(str(raster.bayer).index("R"), 2)
    frame = _middle(raster.pixels[top:, left:], 1024)
    finest = Quantiser(BITS[-1])
    levels = np.empty_like(frame)
    for _, rows, columns in Layout.RGGB.planes:
        levels[rows, columns] = quantise(frame[rows, columns], finest)
    mrf = MRF({finest.bits: MrfParams.default(finest.bits)}).freeze(torch.device("cpu"))
    solver = Solver.of(mrf, Task.of(Layout.RGGB, finest, True), DEFINITIONS)
    colours = solver([Slots(torch.from_numpy(levels)[None, None])], finest.subimages)[0].permute(1, 2, 0).numpy()
    for channel, (_, rows, columns) in zip((0, 1, 1, 2), Layout.RGGB.planes, strict=True):
        colours[rows, columns, channel] = frame[rows, columns]
    return colours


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
