"""Rate and quality of each method, and of other codecs at the same rate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from msdec.api.decode import Decoder
from msdec.encoder.encode import Encoding, encode_picture
from msdec.engine.options import Method
from msdec.engine.transfer import download
from msdec.errors import WeightsError
from msdec.evaluation.baselines import LONGEST_SIDE, bracket
from msdec.evaluation.metrics import psnr, ssim
from msdec.files.conversion import Picture


@dataclass(frozen=True)
class Score:
    """One row of `msdec eval`. Bits are per pixel, all channels together."""

    image: str
    method: str
    bpp: float
    psnr: float
    ssim: float | None


class Evaluator:
    """Without `methods` it takes all, and leaves `neural` out, saying so, where no weights cover the settings."""

    def __init__(
        self,
        encoding: Encoding,
        methods: Sequence[Method] | None = None,
        device: str | None = None,
        weights: Path | None = None,
        params: Path | None = None,
        report: Callable[[str], None] = print,
    ) -> None:
        self.encoding, self._insists, self._report = encoding, bool(methods), cache(report)
        own: dict[Method, dict[str, Any]] = {Method.NEURAL: {"weights": weights}, Method.MRF: {"params": params}}
        self.decoders = {
            method: Decoder(method, device, max_pixels=encoding.reading.max_pixels, **own.get(method, {}))
            for method in methods or Method
        }

    def decode(self, stream: bytes, subimages: int | None = None) -> dict[str, np.ndarray]:
        """Each method's picture, in the layout of the original."""
        pictures = {}
        for method, decoder in self.decoders.items():
            try:
                pictures[method.value] = download([decoder.decode(stream, subimages)])[0]
            except WeightsError as error:
                if self._insists:
                    raise
                self._report(f"neural is left out: {error}")
        return pictures

    def score(self, name: str, pixels: np.ndarray) -> list[Score]:
        stream = encode_picture(Picture(pixels), self.encoding)
        bpp = 8 * len(stream) / (pixels.shape[0] * pixels.shape[1])
        scores = [
            Score(name, method, bpp, psnr(pixels, it), ssim(pixels, it)) for method, it in self.decode(stream).items()
        ]
        codecs = [codec for codec, side in LONGEST_SIDE.items() if max(pixels.shape) <= side]
        return scores + [rival_score(name, pixels, codec, len(stream)) for codec in codecs]


def rival_score(name: str, pixels: np.ndarray, codec: str, size: int) -> Score:
    """Interpolated in the logarithm of the size. If the codec cannot reach `size`, the row shows its nearest rate."""
    rivals = sorted(bracket(pixels, codec, size), key=lambda it: it.size)
    reached = min(max(size, rivals[0].size), rivals[-1].size)

    def at_size(metric: Callable[[np.ndarray, np.ndarray], Any]) -> Any:
        values = [metric(pixels, it.pixels) for it in rivals]
        return None if None in values else float(np.interp(np.log(size), np.log([it.size for it in rivals]), values))

    return Score(name, codec.lower(), 8 * reached / (pixels.shape[0] * pixels.shape[1]), at_size(psnr), at_size(ssim))


def with_means(scores: list[Score]) -> list[Score]:
    """`scores`, followed by each method's mean over the images."""
    means = []
    for method in dict.fromkeys(score.method for score in scores):
        own = [score for score in scores if score.method == method]
        ssims = [score.ssim for score in own if score.ssim is not None]
        means.append(
            Score(
                "mean",
                method,
                fmean(it.bpp for it in own),
                fmean(it.psnr for it in own),
                fmean(ssims) if ssims else None,
            )
        )
    return scores + means
