"""Held-out pictures, and the mean PSNR of a method on them."""

from collections.abc import Sequence
from pathlib import Path
from statistics import fmean

import numpy as np
import torch

from msdec.encoder.quantise import quantise
from msdec.evaluation.baselines import save
from msdec.evaluation.crops import side_by_side
from msdec.evaluation.metrics import psnr
from msdec.files.atomic import write_atomically
from msdec.format.settings import Layout, Quantiser
from msdec.kernels.select import operations_for, select_kernels
from msdec.reconstruct.methods.base import Reconstructor
from msdec.reconstruct.mosaic import PLANES, interleave_planes, stack_planes
from msdec.reconstruct.observation import Observation
from msdec.train.examples import Example, Sent
from msdec.train.pixels import mosaic, to_grey

_LAYOUTS = {1: Layout.GREY, 3: Layout.RGB, PLANES: Layout.RGGB}
_MOST_PSNR = 60  # dB. One picture that comes out exact must not decide the mean


class Validation:
    """Examples, observed once as pictures of `channels` channels. Methods are given frozen, and run on the kernels.

    Args:
        sent: How they are coded, unless they came as streams.
        demosaics: A mosaic of a colour picture scores the mean of its own PSNR and that of its demosaiced picture.
    """

    def __init__(
        self, examples: Sequence[Example], channels: int, sent: Sent, device: torch.device, demosaics: bool = False
    ) -> None:
        layout, block = _LAYOUTS[channels], sent.quantiser.block
        self._operations = operations_for(device, select_kernels(device))
        self._originals = [_planes(it.pixels, layout, block) for it in examples]
        self._colours = [it.pixels if demosaics and not it.is_grey else None for it in examples]
        self._seen = []
        for example, original in zip(examples, self._originals, strict=True):
            planes = original if example.noisy is None else _planes(example.noisy, layout, block)
            self._seen.append(_observed(planes, layout, *example.sent or sent, device))

    def score(self, method: Reconstructor) -> float:
        return fmean(self._psnr(method, index) for index in range(len(self._seen)))

    def draw(self, methods: dict[str, Reconstructor], path: Path) -> None:
        """Write the first picture beside what each method makes of it. Of a mosaic, one plane is shown."""

        def shown(planes: np.ndarray) -> np.ndarray:
            return planes.transpose(1, 2, 0) if len(planes) == 3 else planes[0]

        pictures = {name: it.estimate(self._seen[0], self._operations).picture[0] for name, it in methods.items()}
        sheet = side_by_side(
            shown(self._originals[0]), {name: shown(it.cpu().numpy()) for name, it in pictures.items()}
        )
        write_atomically(path, save(np.asarray(sheet), "PNG"))

    def _psnr(self, method: Reconstructor, index: int) -> float:
        colours = self._colours[index]
        picture, correction = method.estimate(self._seen[index], self._operations, colours is not None)
        scores = [psnr(self._originals[index], picture[0].cpu().numpy())]
        if colours is not None:
            height, width, _ = colours.shape
            correction = None if correction is None else correction[..., :height, :width]
            samples = interleave_planes(picture, height, width)
            developed = self._operations.demosaic(samples, Layout.RGGB, None, correction)
            scores.append(psnr(colours, developed[0].permute(1, 2, 0).cpu().numpy()))
        return fmean(min(it, _MOST_PSNR) for it in scores)


def _planes(pixels: np.ndarray, layout: Layout, block: int) -> np.ndarray:
    if layout.is_bayer:
        return stack_planes(torch.from_numpy(mosaic(pixels, layout))[None, None], block)[0].numpy()
    return pixels.transpose(2, 0, 1) if layout is Layout.RGB else to_grey(pixels)[None]


def _observed(
    planes: np.ndarray, layout: Layout, quantiser: Quantiser, subimages: int, device: torch.device
) -> Observation:
    levels = torch.from_numpy(quantise(planes, quantiser))[None].to(device)
    return Observation.from_levels(levels, quantiser, subimages, layout)
