"""Held-out pictures, and the mean PSNR of a method on them."""

from collections.abc import Callable
from statistics import fmean

import numpy as np
import torch

from msdec.encoder.quantise import quantise
from msdec.evaluation.metrics import psnr
from msdec.format.settings import Layout, Quantiser
from msdec.reconstruct.demosaic import demosaic
from msdec.reconstruct.methods.base import Solution
from msdec.reconstruct.mosaic import PLANES, interleave_planes, stack_planes
from msdec.reconstruct.observation import Observation
from msdec.train.corpus import mosaic, to_grey

_LAYOUTS = {1: Layout.GREY, 3: Layout.RGB, PLANES: Layout.RGGB}

Method = Callable[[Observation], Solution]


def _planes(crop: np.ndarray, layout: Layout, block: int) -> np.ndarray:
    if layout.is_bayer:
        return stack_planes(torch.from_numpy(mosaic(crop, layout))[None, None], block)[0].numpy()
    return crop.transpose(2, 0, 1) if layout is Layout.RGB else to_grey(crop)[None]


class Validation:
    """RGB crops, observed once as pictures of `channels` channels.

    Args:
        demosaics: A mosaic of a colour crop scores the mean of its own PSNR and that of its demosaiced picture.

    Attributes:
        originals: uint8 of shape (C, H, W).
    """

    def __init__(
        self,
        crops: list[np.ndarray],
        channels: int,
        quantiser: Quantiser,
        device: torch.device,
        demosaics: bool = False,
    ) -> None:
        layout = _LAYOUTS[channels]
        self.originals = [_planes(crop, layout, quantiser.block) for crop in crops]
        self._colours = [crop if demosaics and (crop != crop[..., :1]).any() else None for crop in crops]
        levels = (torch.from_numpy(quantise(picture, quantiser))[None].to(device) for picture in self.originals)
        self._seen = [Observation.from_levels(it, quantiser, quantiser.subimages, layout) for it in levels]

    @torch.no_grad()
    def picture(self, method: Method, index: int) -> np.ndarray:
        return method(self._seen[index]).picture[0].cpu().numpy()

    def score(self, method: Method) -> float:
        return fmean(self._psnr(method, index) for index in range(len(self.originals)))

    @torch.no_grad()
    def _psnr(self, method: Method, index: int) -> float:
        seen, colours = self._seen[index], self._colours[index]
        picture, correction = method(seen)
        own = psnr(self.originals[index], picture[0].cpu().numpy())
        if colours is None:
            return own
        height, width, _ = colours.shape
        correction = None if correction is None else correction[..., :height, :width]
        developed = demosaic(interleave_planes(picture, height, width), Layout.RGGB, None, correction)
        return (own + psnr(colours, developed[0].permute(1, 2, 0).cpu().numpy())) / 2
