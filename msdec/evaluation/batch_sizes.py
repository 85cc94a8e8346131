"""The part of `msdec bench` that is for a GPU: pictures a second by batch size, beside nvJPEG."""

import platform
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib import import_module, metadata
from importlib.util import find_spec
from itertools import cycle, islice
from statistics import median

import numpy as np
import torch

import msdec
from msdec.api.decode import Decoder
from msdec.engine.methods import Method
from msdec.evaluation.baselines import save
from msdec.format.settings import Coder

BATCH_SIZES = (1, 8, 64, 256)
_MOST_CHECKED = 8  # pictures of a batch


@dataclass(frozen=True)
class BatchRate:
    """`off_by` is in grey values, and should be at most 1."""

    decoder: str
    batch: int
    pictures_per_s: float
    off_by: int | None


def describe_software() -> str:
    """For a bug report."""
    versions = [f"{name} {metadata.version(name)}" for name in ("torch", "triton", "numba") if find_spec(name)]
    cuda = [f"CUDA {torch.version.cuda}"] if torch.version.cuda else []
    return ", ".join([f"msdec {msdec.__version__}", *versions, *cuda, f"Python {platform.python_version()}"])


def batch_rates(
    pictures: list[np.ndarray],
    streams: dict[Coder, list[bytes]],
    methods: Sequence[Method],
    device: torch.device,
    threads: int,
    repeats: int,
) -> list[BatchRate]:
    """From bytes on the host to pictures on the device."""

    def rate(decode: Callable[[], object], count: int) -> float:
        def seconds() -> float:
            began = time.perf_counter()
            decode()
            if device.type != "cpu":
                torch.accelerator.synchronize(device)
            return time.perf_counter() - began

        return count / median([seconds() for _ in range(1 + repeats)][1:])

    rates = []
    for method in methods:
        decoder = Decoder(method, device, threads=threads)
        expected = Decoder(method, "cpu", threads=threads).decode(streams[Coder.ANS][:_MOST_CHECKED])
        for coder in (Coder.ANS, Coder.RANGE):
            for size in BATCH_SIZES:
                decode = partial(decoder.decode, list(islice(cycle(streams[coder]), size)))
                off_by = max(
                    int((it.cpu().int() - true).abs().max()) for it, true in zip(decode(), expected, strict=False)
                )
                rates.append(BatchRate(f"{method}, {coder}", size, rate(decode, size), off_by))
    if device.type == "cuda" and find_spec("torchvision"):
        decode_jpeg = import_module("torchvision.io").decode_jpeg
        files = [torch.frombuffer(bytearray(save(it, "JPEG", quality=70)), dtype=torch.uint8) for it in pictures]
        for size in BATCH_SIZES:
            decode = partial(decode_jpeg, list(islice(cycle(files), size)), device=device)
            rates.append(BatchRate("nvJPEG", size, rate(decode, size), None))
    return rates
