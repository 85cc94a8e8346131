"""Held-out pictures, and the mean PSNR of a method on them."""

from collections.abc import Callable
from dataclasses import replace
from statistics import fmean

import numpy as np
import torch
from torch import Tensor

from msdec.evaluation.metrics import psnr
from msdec.format.settings import Layout, Quantiser
from msdec.reconstruct.mosaic import PLANES, stack_planes
from msdec.reconstruct.observation import Observation
from msdec.train.corpus import mosaic, to_grey
from msdec.train.pairs import observe


def _picture(crop: np.ndarray, channels: int, block: int) -> np.ndarray:
    if channels == PLANES:
        return stack_planes(mosaic(crop, Layout.RGGB)[None], block)
    return crop.transpose(2, 0, 1) if channels == 3 else to_grey(crop)[None]


class Validation:
    """RGB crops, observed once as pictures of `channels` channels."""

    def __init__(self, crops: list[np.ndarray], channels: int, quantiser: Quantiser, device: torch.device) -> None:
        self._pictures = [_picture(crop, channels, quantiser.block) for crop in crops]
        observations = (observe(picture, quantiser, quantiser.subimages) for picture in self._pictures)
        self._seen = [replace(seen, low=seen.low.to(device), high=seen.high.to(device)) for seen in observations]

    @torch.no_grad()
    def score(self, method: Callable[[Observation], Tensor]) -> float:
        decoded = (seen.project(method(seen))[0].cpu().numpy() for seen in self._seen)
        return fmean(map(psnr, self._pictures, decoded))
