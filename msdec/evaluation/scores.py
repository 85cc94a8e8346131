"""Rate and quality of each method, and of other codecs at the same rate."""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from msdec.encoder.encode import Encoding, encode_raster
from msdec.engine.devices import find_device, torch_threads
from msdec.engine.engine import engine_for
from msdec.engine.job import prepare
from msdec.engine.methods import Method
from msdec.engine.request import Request, requests_by_method
from msdec.engine.sequence import NO_PAST, Past
from msdec.engine.threads import spread, thread_count
from msdec.errors import WeightsError
from msdec.evaluation.baselines import LONGEST_SIDE, at_size, bracket, codecs_for
from msdec.evaluation.metrics import psnr, ssim
from msdec.images.raster import Raster


@dataclass(frozen=True)
class Score:
    """One row of `msdec eval`. Bits are per pixel, all channels together. `subsampling` is a rival's, in colour."""

    image: str
    method: str
    bpp: float
    psnr: float
    ssim: float | None
    subsampling: str | None = None


class Evaluator:
    """Without `methods` it takes all, and leaves a neural one out, saying so, where no weights cover the settings.

    Args:
        rivals: The codecs to compare with, by Pillow's names.
        with_shipped: Also score each method that is given weights or constants with the shipped ones.
    """

    def __init__(
        self,
        encoding: Encoding,
        methods: Sequence[Method] | None = None,
        device: str | None = None,
        weights: Sequence[Path] | None = None,
        params: Path | None = None,
        report: Callable[[str], None] = print,
        sequence_weights: Path | None = None,
        *,
        rivals: Container[str] = LONGEST_SIDE,
        with_shipped: bool = False,
        threads: int | None = None,
    ) -> None:
        self.encoding, self.rivals, self._threads = encoding, rivals, thread_count(threads)
        self.requests: dict[str, Request] = {}
        given = requests_by_method(
            list(methods or Method),
            weights,
            params,
            max_pixels=encoding.reading.max_pixels,
            sequence_weights=sequence_weights,
        )
        for method, request in given.items():
            self.requests[method.value] = request
            shipped = replace(request, weights=(), params=None, sequence_weights=None)
            if with_shipped and shipped != request:
                self.requests[f"{method} (shipped)"] = shipped
        self._methods_were_named = bool(methods)
        self._report_once = cache(report)
        self._engine = engine_for(find_device(device))
        self._sequence: object = None
        self._frames = 0
        self._pasts: dict[str, Past] = {}
        for request in self.requests.values():
            self._engine.catalogue.check(request)

    def picture(self, stream: bytes, request: Request) -> np.ndarray:
        """Decode a stream to an array in the layout of the original."""
        job = prepare(stream, request)
        self._engine.decode([job], self._threads, to_host=True)
        return job.image()

    def decode(self, stream: bytes, subimages: int | None = None) -> dict[str, np.ndarray]:
        """Return each method's picture."""
        pictures = {}
        for method, request in self.requests.items():
            try:
                pictures[method] = self.picture(stream, replace(request, subimages=subimages))
            except WeightsError as error:
                if self._methods_were_named and method in list(Method):
                    raise
                self._report_once(f"{method} is left out: {error}")
        return pictures

    def _in_sequence(self, stream: bytes, method: str) -> np.ndarray:
        job = prepare(stream, self.requests[method])
        self._pasts[method] = self._engine.decode([job], self._threads, after=self._pasts.get(method, NO_PAST))
        if job.hint:
            self._report_once(job.hint)
        return job.image()

    def score(self, name: str, raster: Raster, sequence: object = None) -> list[Score]:
        """Score a picture. Successive calls with the same `sequence` are its frames, and are also scored as such."""
        if sequence != self._sequence:
            self._sequence, self._frames, self._pasts = sequence, 0, {}
        stream, pixels = encode_raster(raster, self.encoding, None if sequence is None else self._frames), raster.pixels
        self._frames += 1
        bpp = 8 * len(stream) / (pixels.shape[0] * pixels.shape[1])
        pictures = self.decode(stream)
        if sequence is not None:
            pictures |= {f"{method} in sequence": self._in_sequence(stream, method) for method in pictures}

        def own_score(method: str) -> Score:
            return Score(name, method, bpp, psnr(pixels, pictures[method]), ssim(pixels, pictures[method]))

        def on_one_core(row: Callable[[], Score]) -> Score:
            with torch_threads(1):
                return row()

        rows = [partial(own_score, method) for method in pictures]
        rows += [partial(rival_score, name, pixels, codec, len(stream)) for codec in codecs_for(pixels, self.rivals)]
        return spread(on_one_core, rows, self._threads)


def rival_score(name: str, pixels: np.ndarray, codec: str, size: int) -> Score:
    """Interpolate a rival's scores in the logarithm of the size. If it cannot reach `size`, give its nearest rate."""
    rivals = sorted(bracket(pixels, codec, size), key=lambda it: it.size)
    reached = min(max(size, rivals[0].size), rivals[-1].size)

    def scored(metric: Callable[[np.ndarray, np.ndarray], Any]) -> Any:
        values = [metric(pixels, it.pixels) for it in rivals]
        return None if None in values else at_size(rivals, size, values)

    bpp = 8 * reached / (pixels.shape[0] * pixels.shape[1])
    return Score(name, codec.lower(), bpp, scored(psnr), scored(ssim), rivals[0].subsampling)


def with_means(scores: list[Score]) -> list[Score]:
    """Return `scores`, followed by each method's mean over the images."""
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
                " or ".join(sorted({it.subsampling for it in own if it.subsampling})) or None,
            )
        )
    return scores + means
