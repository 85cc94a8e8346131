"""A batch of clips as the joiner meets them: quantised under a moving pattern, and decoded frame by frame."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from msdec.encoder.quantise import quantise
from msdec.engine.devices import CPU
from msdec.engine.engine import engine_for
from msdec.engine.methods import Method
from msdec.engine.request import Request
from msdec.format.margin import margin_for
from msdec.format.settings import Layout, Quantiser
from msdec.reconstruct.observation import Observation
from msdec.reconstruct.sequence.joiner import BLOCK, Planes
from msdec.reconstruct.solvers import Slots, Task
from msdec.train.sequence.clips import make_clip

_SIDE = 42
_CODED_SIDE = _SIDE + BLOCK
_FRAMES_IN_A_BATCH = 192
_LENGTHS = {12: 0.55, 24: 0.35, 48: 0.1}  # long clips teach it to stay steady
_METHODS = {Method.MRF: 0.66, Method.NEURAL: 0.14, Method.NEURAL_LITE: 0.08, Method.FAST: 0.09, Method.HEURISTIC: 0.03}
_REFINED_BITS = (2, 3, 4)
_DEFAULT_BITS_WEIGHT = 4  # against 1 for each other M
_WHOLE = BLOCK**2


class Batch(NamedTuple):
    """`truth` and each part of `frames` are float32 of shape (frames, planes, 1, H, W)."""

    truth: Tensor
    frames: Planes
    bits: int

    def to(self, device: torch.device) -> "Batch":
        return Batch(self.truth.to(device), Planes(*(it.to(device) for it in self.frames)), self.bits)


def make_batch(stills: Sequence[np.ndarray], all_bits: Sequence[int], random: np.random.Generator) -> Batch:
    odds = np.array([_DEFAULT_BITS_WEIGHT if bits == Quantiser().bits else 1 for bits in all_bits])
    quantiser = Quantiser(int(random.choice(all_bits, p=odds / odds.sum())), BLOCK)
    length = int(random.choice(list(_LENGTHS), p=list(_LENGTHS.values())))
    method = list(_METHODS)[random.choice(len(_METHODS), p=list(_METHODS.values()))]
    if method.takes == "weights" and quantiser.bits not in _REFINED_BITS:
        method = Method.MRF
    layout = Layout.RGB if random.random() < 0.1 else Layout.GREY
    count = max(_FRAMES_IN_A_BATCH // length // layout.channels, 1)

    # The scene goes on beyond the picture, where a stream has its margin.
    scenes = np.concatenate(
        [make_clip(stills, length, _CODED_SIDE + BLOCK, layout.channels, random) for _ in range(count)]
    )
    margins = [it for _ in range(count) for it in _margins(length, random)]
    coded = np.stack(
        [_square(it, BLOCK - top, BLOCK - left, _CODED_SIDE) for it, (top, left) in zip(scenes, margins, strict=True)]
    )
    counts = np.concatenate([_subimages(length, random) for _ in range(count)])
    decoded = _decoded(coded, counts, Task.of(layout, quantiser, False), method)

    def by_time(frames: np.ndarray) -> Tensor:
        pictures = np.stack([_square(it, *margin, _SIDE) for it, margin in zip(frames, margins, strict=True)])
        return (
            torch.from_numpy(pictures)
            .unflatten(0, (count, length))
            .transpose(0, 1)
            .flatten(1, 2)[:, :, None]
            .float()
            .contiguous()
        )

    return Batch(by_time(coded), Planes(*map(by_time, decoded)), quantiser.bits)


def _square(planes: np.ndarray, top: int, left: int, side: int) -> np.ndarray:
    return planes[:, top : top + side, left : left + side]


def _margins(length: int, random: np.random.Generator) -> list[tuple[int, int]]:
    """Most clips have every frame. Some lose frames, and in a few the pattern stands still."""
    steps = [np.ones(length, int), random.geometric(0.7, length), np.zeros(length, int)]
    numbers = random.integers(_WHOLE) + steps[random.choice(3, p=[0.8, 0.14, 0.06])].cumsum()
    return [margin_for(int(number), BLOCK, Layout.GREY) for number in numbers]


def _subimages(length: int, random: np.random.Generator) -> np.ndarray:
    """Most clips have whole frames. Some stop all of theirs alike, and some stop a few."""
    prefix = np.full(length, random.choice([1, 2, 3, 3, 4, 5, 6, 7]))
    choices = [np.full(length, _WHOLE), prefix, np.where(random.random(length) < 0.5, prefix, _WHOLE)]
    return choices[random.choice(3, p=[0.8, 0.12, 0.08])]


def _decoded(frames: np.ndarray, counts: np.ndarray, task: Task, method: Method) -> np.ndarray:
    """Return the frames as they decode alone, and the two ends of their intervals."""
    solver = engine_for(CPU).catalogue.solver_for(Request(method=method), task)
    levels = torch.from_numpy(quantise(frames, task.quantiser))
    results = np.empty((3, *frames.shape), np.uint8)
    for count in map(int, np.unique(counts)):
        chosen = counts == count
        seen = Observation.from_levels(levels[chosen], task.quantiser, count)
        results[:, chosen] = torch.stack([solver([Slots(levels[chosen])], count), seen.low, seen.high]).numpy()
    return results
