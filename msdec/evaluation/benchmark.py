"""`msdec bench`: every stage and method, timed alternately with Pillow's decoders so that the ratios are steady."""

import io
import platform
import re
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from tqdm import tqdm

from msdec.api.decode import Decoder, observe
from msdec.encoder.encode import encode
from msdec.engine.devices import CPU, find_device
from msdec.engine.engine import engine_for
from msdec.engine.job import Job, as_image
from msdec.engine.methods import Method
from msdec.engine.request import Request
from msdec.engine.threads import spread, thread_count
from msdec.entropy.frame import read_frame
from msdec.errors import MsdecError
from msdec.evaluation.baselines import save
from msdec.evaluation.batch_sizes import BatchRate, batch_rates, describe_software
from msdec.evaluation.ceilings import FORMATS, Ceiling, ceilings
from msdec.evaluation.memory import peak_bytes
from msdec.format.settings import Coder, Layout
from msdec.format.source import info
from msdec.images.writing import image_bytes
from msdec.reconstruct.ycbcr import to_grey

_YARDSTICK = "Pillow: decode WebP"


@dataclass(frozen=True)
class Timing:
    """One row. `times_webp` is the time over that of decoding WebP, in the same round."""

    stage: str
    ms_per_image: float
    megapixels_per_s: float
    times_webp: float
    peak_mb: float | None


class Results(NamedTuple):
    setup: str
    timings: list[Timing]
    ceilings: list[Ceiling]
    batches: list[BatchRate]


class _Job(NamedTuple):
    work: Callable[[], object]
    device: torch.device = CPU

    def seconds(self) -> float:
        start = time.perf_counter()
        self.work()
        if self.device.type not in ("cpu", "meta"):
            torch.accelerator.synchronize(self.device)
        return time.perf_counter() - start


def synthetic_scenes(count: int, side: int = 512) -> list[np.ndarray]:
    """Grey pictures with the falling spectrum and the sharp edges of photographs."""
    random = np.random.default_rng(0)
    frequency = np.hypot(*np.meshgrid(np.fft.rfftfreq(side), np.fft.fftfreq(side))) + 2 / side
    fields = np.fft.irfft2(np.fft.rfft2(random.standard_normal((count, 2, side, side))) / frequency**1.5, (side, side))
    fields /= fields.std(axis=(2, 3), keepdims=True)
    return list(np.clip(128 + 30 * fields[:, 0] + 25 * np.round(fields[:, 1]), 0, 255).astype(np.uint8))


def run(
    pictures: list[np.ndarray] | None,
    methods: Sequence[Method],
    device_name: str | None,
    threads: int | None,
    repeats: int,
    chroma: str | None = None,
) -> Results:
    device, threads = find_device(device_name), thread_count(threads)
    if not pictures:
        scenes = synthetic_scenes(8 if device.type == "cpu" else 128)
        pictures = [np.stack([it, it // 2 + scenes[0] // 2, it // 4 * 3], -1) for it in scenes] if chroma else scenes
    streams = {coder: [encode(it, coder=coder, chroma=chroma) for it in pictures] for coder in Coder}
    jobs = _coding_jobs(pictures, streams, threads, chroma)
    for method in methods:
        jobs |= _method_jobs(streams, method, device, threads)
    decoded = [as_image(it) for it in Decoder("fast", CPU).decode(streams[Coder.RANGE])]
    jobs |= _file_jobs(pictures, decoded, threads)

    peaks = {}
    for name, job in jobs.items():
        job.work()  # compiles and warms
        peaks[name] = peak_bytes(job.work, job.device)
    rounds = _rounds(jobs, repeats)
    megapixels = sum(it.shape[0] * it.shape[1] for it in pictures) / 1e6
    timings = []
    for name, peak in peaks.items():
        seconds, ratio = median(it[name] for it in rounds), median(it[name] / it[_YARDSTICK] for it in rounds)
        timings.append(Timing(name, 1000 * seconds / len(pictures), megapixels / seconds, ratio, peak and peak / 1e6))

    decoder = engine_for(device).describe(Request.checked())
    setup = f"{len(pictures)} images, {megapixels:.1f} MP; {decoder}; {processor()}, threads: {threads}"
    webp = _file_jobs(pictures, decoded, 1)[_YARDSTICK]
    limits = ceilings(streams, decoded, threads, repeats, lambda: webp.seconds() / len(pictures))
    batches = [] if device == CPU else batch_rates(pictures, streams, methods, device, threads, repeats)
    return Results(f"{setup}; {describe_software()}; round trip verified", timings, limits, batches)


def _rounds(jobs: dict[str, _Job], repeats: int) -> list[dict[str, float]]:
    progress = tqdm(range(repeats), unit=" rounds", disable=None, leave=False)
    return [{name: job.seconds() for name, job in jobs.items()} for _ in progress]


def processor() -> str:
    try:
        return re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    except (OSError, IndexError):
        return platform.processor() or platform.machine()


def _each(threads: int, function: Callable[[Any], object], items: Sequence[Any]) -> _Job:
    return _Job(partial(spread, function, items, threads))


def _coding_jobs(
    pictures: list[np.ndarray], streams: dict[Coder, list[bytes]], threads: int, chroma: str | None
) -> dict[str, _Job]:
    return {
        "encode": _each(threads, partial(encode, chroma=chroma), pictures),
        "encode, ans": _each(threads, partial(encode, coder="ans", chroma=chroma), pictures),
        "verify checksums": _each(threads, info, streams[Coder.RANGE]),
        **{f"entropy decode, {coder}": _each(threads, read_frame, own) for coder, own in streams.items()},
    }


def _method_jobs(
    streams: dict[Coder, list[bytes]], method: Method, device: torch.device, threads: int
) -> dict[str, _Job]:
    decoder, engine = Decoder(method, device, threads=threads), engine_for(device)
    for coder in (Coder.RANGE, Coder.ANS):
        if not all(map(_keeps_its_levels, streams[coder], decoder.decode(streams[coder]))):
            raise MsdecError(f"the round trip through {method} on {device} fails, so it is not worth timing")
    frames, request = [read_frame(stream) for stream in streams[Coder.RANGE]], Request.checked(method)

    def reconstruct(kernels: str | None) -> list[Job]:
        jobs = [Job(frame, replace(request, kernels=kernels)) for frame in frames]
        engine.decode(jobs, threads)
        return jobs

    return {
        f"{method}: whole decode": _Job(partial(decoder.decode, streams[Coder.RANGE]), device),
        f"{method}: whole decode, ans": _Job(partial(decoder.decode, streams[Coder.ANS]), device),
        f"{method}: reconstruct": _Job(partial(reconstruct, request.kernels), device),
        f"{method}: reconstruct, eager PyTorch": _Job(partial(reconstruct, "torch"), device),
    }


def _keeps_its_levels(stream: bytes, picture: torch.Tensor) -> bool:
    """In 4:2:0 the RGB picture need not, so the luma stands for it."""
    header = info(stream)
    if header.layout is not Layout.YCBCR420:
        return encode(as_image(picture), coder=header.coder) == stream
    seen, luma = observe(stream, CPU), to_grey(picture.cpu()[None])[0]
    return bool((seen.project(luma)[0].int() - luma).abs().float().mean() < 1)


def _file_jobs(pictures: list[np.ndarray], decoded: list[np.ndarray], threads: int) -> dict[str, _Job]:
    jobs = {f"write {kind.upper()}": _each(threads, partial(image_bytes, kind=kind), decoded) for kind in FORMATS}
    for codec in ("JPEG", "WebP", "PNG"):
        files = [save(it, codec, quality=70) for it in pictures]
        jobs[f"Pillow: decode {codec}"] = _each(threads, lambda file: Image.open(io.BytesIO(file)).load(), files)
    return jobs
