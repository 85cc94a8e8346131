"""`msdec bench`: every stage and method, timed in turn with Pillow's decoders so that the ratios are steady."""

import io
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import median
from typing import Any

import numpy as np
import torch
from PIL import Image
from tqdm import tqdm

from msdec.api.decode import Decoder
from msdec.encoder.encode import encode
from msdec.engine.devices import find_device
from msdec.engine.options import Method
from msdec.engine.transfer import download
from msdec.entropy.frame import read_frame
from msdec.errors import MsdecError
from msdec.evaluation.baselines import save
from msdec.evaluation.memory import peak_bytes
from msdec.files.writing import Format, image_bytes
from msdec.format.source import info
from msdec.reconstruct.operations import DEFINITIONS
from msdec.threads import run_all, thread_count

_YARDSTICK = "Pillow: decode WebP"
_CPU = torch.device("cpu")


@dataclass(frozen=True)
class Timing:
    """One row. `times_webp` is the time over that of decoding WebP, in the same round."""

    stage: str
    ms_per_image: float
    megapixels_per_s: float
    times_webp: float
    peak_mb: float | None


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
) -> tuple[str, list[Timing]]:
    """A line that describes the set-up, and the timings."""
    device, threads = find_device(device_name), thread_count(threads)
    pictures = pictures or synthetic_scenes(8 if device.type == "cpu" else 128)
    jobs = _jobs(pictures, methods, device, threads)
    peaks, rounds = {}, []
    for name, (job, where) in jobs.items():
        job()  # compiles and warms
        peaks[name] = peak_bytes(job, where)
    for _ in tqdm(range(repeats), unit=" rounds", disable=None, leave=False):
        rounds.append({name: _seconds(*job) for name, job in jobs.items()})
    megapixels, timings = sum(it.shape[0] * it.shape[1] for it in pictures) / 1e6, []
    for name, peak in peaks.items():
        seconds, ratio = median(it[name] for it in rounds), median(it[name] / it[_YARDSTICK] for it in rounds)
        timings.append(
            Timing(
                name, 1000 * seconds / len(pictures), megapixels / seconds, ratio, None if peak is None else peak / 1e6
            )
        )
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
    setup = f"{len(pictures)} images, {megapixels:.1f} MP; {hardware}, threads: {threads}; torch {torch.__version__}"
    return f"{setup}; round trip verified", timings


def _seconds(job: Callable[[], object], device: torch.device) -> float:
    start = time.perf_counter()
    job()
    if device.type not in ("cpu", "meta"):
        torch.accelerator.synchronize(device)
    return time.perf_counter() - start


def _jobs(
    pictures: list[np.ndarray], methods: Sequence[Method], device: torch.device, threads: int
) -> dict[str, tuple[Callable[[], object], torch.device]]:
    def each(function: Callable[[Any], object], items: list[Any]) -> tuple[Callable[[], object], torch.device]:
        return partial(run_all, function, items, threads), _CPU

    streams = [encode(it) for it in pictures]
    frames = [read_frame(it) for it in streams]
    jobs = {
        "encode": each(encode, pictures),
        "verify checksums": each(info, streams),
        "entropy decode, range": each(read_frame, streams),
        "entropy decode, golomb": each(read_frame, [encode(it, coder="golomb") for it in pictures]),
    }
    for method in methods:
        decoder = Decoder(method, device, threads=threads)
        decoded = download(decoder.decode(streams))
        if [encode(it) for it in decoded] != streams:
            raise MsdecError(f"the round trip through {method} on {device} fails, so it is not worth timing")
        jobs[f"{method}: whole decode"] = partial(decoder.decode, streams), device
        jobs[f"{method}: reconstruct"] = partial(decoder._reconstruct, frames, threads), device
        eager = Decoder(method, device, threads=threads)._reconstruct
        eager.solvers.operations = DEFINITIONS
        jobs[f"{method}: reconstruct, eager PyTorch"] = partial(eager, frames, threads), device
    for kind in (Format.PNG, Format.PNM):
        jobs[f"write {kind.upper()}"] = each(partial(image_bytes, kind=kind), decoded)
    for codec in ("JPEG", "WebP", "PNG"):
        files = [save(it, codec, quality=70) for it in pictures]
        jobs[f"Pillow: decode {codec}"] = each(lambda file: Image.open(io.BytesIO(file)).load(), files)
    return jobs
