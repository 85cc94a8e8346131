"""Right or wrong: a device's pictures against those of the CPU's kernels."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor

import msdec
from msdec.engine.batch_size import FEWEST_STRIPES
from msdec.engine.methods import Method
from tools.gpu_report.material import LAYOUTS, encoded, picture, streams
from tools.gpu_report.runner import Row

_MEMORY = 150_000_000
_CODERS = "range", "ans"  # the host decodes the first, and the device the second
# A sample may differ by one grey value. Mixing three planes, demosaicing and joining frames each add such errors up.
_ALONE, _COMBINED = 1, 3

Decode = Callable[[str], Sequence[Tensor] | Tensor]  # given a device's name


def compared(subject: str, decode: Decode, device: str, tolerance: int) -> Row:
    """A warning fails too, since a kernel that gives way to its definition still gives right pictures."""
    expected = decode("cpu")
    stand_in = {"MSDEC_KERNELS": "torch"} if device == "cpu" else {}  # or the kernels would be their own reference
    with patch.dict(os.environ, stand_in), warnings.catch_warnings(record=True, action="always") as caught:
        found = decode(device)
    if remarks := [str(it.message) for it in caught if issubclass(it.category, msdec.MsdecWarning)]:
        return Row(subject, f"warning: {remarks[0]}", False)
    if [it.shape for it in found] != [it.shape for it in expected] or found[0].device.type != torch.device(device).type:
        return Row(subject, "the pictures have other shapes, or are on another device", False)
    gap = max(int((ours.cpu().int() - true.int()).abs().max()) for ours, true in zip(found, expected, strict=True))
    return Row(subject, f"off by at most {gap}, where {tolerance} is allowed", gap <= tolerance)


def _decoding(subject: str, sources: list[bytes], method: str, device: str, **options: Any) -> Row:
    is_combined = options.get("demosaic") or any(msdec.info(it).layout == "ycbcr420" for it in sources)
    decode = partial(msdec.decode, sources, method, **options)
    return compared(subject, decode, device, _COMBINED if is_combined else _ALONE)


def _sizes(device: str, seed: int | None = None) -> list[tuple[int, int]]:
    """Return enough sizes for the device to decode `ans`. With a seed they differ."""
    count, side = (3, 48) if device == "cpu" else (FEWEST_STRIPES + 2, 250)
    if seed is None:
        return [(side, side + 10)] * count
    return [(1, 1), *map(tuple, np.random.default_rng(seed).integers(20, 2 * side, (count, 2)).tolist())]


def layouts(device: str) -> Iterator[Row]:
    for layout in LAYOUTS:
        sources = [it for coder in _CODERS for it in streams(_sizes(device), layout, coder=coder)]
        for method in Method:
            yield _decoding(f"{method}, {layout}", sources, method, device)
            if layout == "Bayer":
                yield _decoding(f"{method}, demosaiced", sources, method, device, demosaic=True)
    for settings in ({"coder": "micro"}, {"overflow": "wrap"}, {"overflow": "subtract", "bits": 4, "coder": "ans"}):
        yield _decoding(f"mrf, grey, {settings}", streams(_sizes(device), "grey", **settings), "mrf", device)


def parts(device: str) -> Iterator[Row]:
    for layout in ("grey", "4:2:0"):
        mixed = [it for coder in _CODERS for it in streams(_sizes(device, seed=0), layout, coder=coder)]
        sizes = [(header.height, header.width) for header in map(msdec.info, mixed)]
        regions = [(height // 3, width // 4, -(-height // 2), -(-width // 2)) for height, width in sizes]
        for method in ("fast", "mrf", "neural"):
            yield _decoding(f"{method}, {layout}, mixed sizes", mixed, method, device)
            yield _decoding(f"{method}, {layout}, 4 of 9 subimages", mixed, method, device, subimages=4)
            yield _decoding(f"{method}, {layout}, regions", mixed, method, device, region=regions)

        def batch(name: str, mixed: list[bytes] = mixed, regions: Any = regions) -> Tensor:
            return msdec.Decoder("mrf", name, mode="RGB").batch(mixed, (64, 96), region=regions)

        yield compared(f"mrf, {layout}, a batch of resized regions", batch, device, _COMBINED)


def sequences(device: str) -> Iterator[Row]:
    still, random = picture(*_sizes(device)[0]), np.random.default_rng(0)
    frames = [(still + random.normal(0, 1.5, still.shape)).clip(0, 255).astype(np.uint8) for _ in range(6)]
    for layout in LAYOUTS:
        sources = [encoded(frame, layout, coder="micro", frame=number) for number, frame in enumerate(frames)]

        def decode(name: str, sources: list[bytes] = sources) -> list[Tensor]:
            with torch.autocast(torch.device(name).type):  # which it must ignore
                return msdec.SequenceDecoder("mrf", name).decode(sources)

        yield compared(f"six frames, {layout}", decode, device, _COMBINED)


def own_stream(device: str) -> Iterator[Row]:
    """The stream is kept busy, so that the uploads run well ahead of the work that reads them."""
    sources = streams(_sizes(device, seed=1), "grey", coder="ans")

    def decode(name: str) -> list[Tensor]:
        decoder, is_gpu = msdec.Decoder("mrf", name), name != "cpu"
        with torch.cuda.stream(torch.cuda.Stream(name)) if is_gpu else nullcontext():
            if is_gpu:
                torch.cuda._sleep(10**9)
            pictures = [*decoder.batch(sources, 32), *decoder.decode(sources), *map(decoder.decode, sources)]
            copies = [it.clone() for it in pictures]
            if is_gpu:
                torch.cuda.current_stream(name).synchronize()
        return copies

    yield compared("a batch, a list and lone streams", decode, device, _ALONE + 1)  # the CPU resizes in whole numbers


def little_memory(device: str) -> Iterator[Row]:
    """The GPU's allocator is capped, and the decoder is not told. The CPU's cannot be, so there it is."""
    if device == "cpu":
        size, options = (700, 800), {"memory": _MEMORY}
    else:
        size, options = (2000, 3000), {}
        index = torch.empty(0, device=device).device.index
        torch.cuda.set_per_process_memory_fraction(_MEMORY / torch.cuda.mem_get_info(index)[1], index)
    sources = streams([size, *_sizes(device)], "RGB", coder="ans")
    for method in ("mrf", "neural"):
        yield _decoding(f"{method}, {size[1]}×{size[0]} among small ones", sources, method, device, **options)
