"""Synthetic clips from still pictures: a fixed camera's view, with noise, motion and cuts."""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image, ImageFilter

from msdec.train.pixels import random_window

_ROOM = 24  # pixels of scene beyond each side of the view, for it to move in


def make_clip(
    stills: Sequence[np.ndarray], frames: int, side: int, channels: int, random: np.random.Generator
) -> np.ndarray:
    """Return uint8 of shape (frames, channels, side, side). `stills` are RGB, of shape (H, W, 3)."""
    maker = _Maker(stills, frames, side, channels, random)
    clip = maker.view()
    if random.random() < 0.1:
        cut = random.integers(1, frames)
        clip[cut:] = maker.view()[cut:]
    for _ in range(random.choice(4, p=[0.62, 0.24, 0.1, 0.04])):
        clip += maker.moving_mask() * (maker.passer_by(clip) - clip)
    return maker.recorded(clip * maker.exposure())


class _Maker:
    def __init__(
        self, stills: Sequence[np.ndarray], frames: int, side: int, channels: int, random: np.random.Generator
    ) -> None:
        self._stills = stills
        self._times = np.arange(frames, dtype=np.float32)
        self._side = side
        self._channels = channels
        self._random = random
        self._y, self._x = np.mgrid[:side, :side].astype(np.float32)

    def view(self) -> np.ndarray:
        """Return a scene through a camera that mostly stands still, float32 (frames, channels, side, side)."""
        random, times = self._random, self._times[:, None, None]
        shape = 2, len(times), 1, 1
        kind = random.choice(["still", "pan", "shake", "nudge", "sway"], p=[0.62, 0.11, 0.11, 0.05, 0.11])
        if kind == "still":
            view = self._scene()[:, _ROOM:-_ROOM, _ROOM:-_ROOM]
            return np.repeat(view[None], len(times), 0)
        if kind == "pan":
            moves = random.normal(0, self._logarithmic(0.02, 4), (2, 1, 1, 1)) * (times - times.mean())
        elif kind == "shake":
            moves = random.normal(0, self._logarithmic(0.03, 2), shape)
        elif kind == "nudge":
            moves = random.integers(-2, 3, (2, 1, 1, 1)) * (times >= random.integers(1, len(times)))
        else:  # leaves in the wind
            waves = random.normal(0, 0.15, (2, 2, 1, 1, 1))
            phases = waves[0] * self._y + waves[1] * self._x + random.normal(0, 0.8, shape).cumsum(1)
            moves = self._logarithmic(0.1, 2) * np.sin(phases)
        return self._sampled(self._scene(), moves)

    def moving_mask(self) -> np.ndarray:
        """Return a soft oval or box that crosses the view, or appears in it; 0 to 1, (frames, 1, side, side)."""
        random, times = self._random, self._times[:, None, None]
        speed = random.normal(0, self._logarithmic(0.3, 8), (2, 1, 1, 1)) * (random.random() < 0.7)
        when = random.integers(len(times))
        top, left = random.uniform(0, self._side, (2, 1, 1, 1)) + speed * (times - when)
        height, width = self._logarithmic(1.5, 25), self._logarithmic(1.5, 25)
        down, across = np.abs(self._y - top) / height, np.abs(self._x - left) / width
        distance = np.hypot(down, across) if random.random() < 0.6 else np.maximum(down, across)
        mask = np.clip((1 - distance) * min(height, width) / self._logarithmic(0.5, 4), 0, 1)
        if not speed.any():
            mask *= (times >= when) == (random.random() < 0.6)
        return mask[:, None].astype(np.float32)

    def passer_by(self, clip: np.ndarray) -> np.ndarray:
        """Return what lies within a mask: a faint shadow or light, or another picture."""
        random = self._random
        if random.random() < 0.35:
            return clip + random.choice([-1, 1]) * self._logarithmic(2, 25)
        return self._sampled(self._scene(), random.normal(0, 1.5, (2, 1, 1, 1)) * self._times[:, None, None])

    def exposure(self) -> np.ndarray:
        random, times = self._random, self._times
        gain = np.ones_like(times)
        if random.random() < 0.15:
            gain += random.normal(0, self._logarithmic(0.001, 0.015), len(times)).cumsum()
        if random.random() < 0.1:
            gain += random.normal(0, self._logarithmic(0.002, 0.02), len(times))
        if random.random() < 0.1:
            gain += random.normal(0, 0.08) * (times >= random.integers(1, len(times)))
        return gain[:, None, None, None]

    def recorded(self, clip: np.ndarray) -> np.ndarray:
        """Add a sensor's noise, which may be white or soft, and round."""
        random = self._random
        noise: np.ndarray = random.standard_normal(clip.shape, np.float32)
        if random.random() < 0.35:
            noise = (noise + np.roll(noise, 1, 2) + np.roll(noise, 1, 3) + np.roll(noise, (1, 1), (2, 3))) / 2
        deviation = 0 if random.random() < 0.08 else self._logarithmic(0.4, 5.5)
        return np.clip(np.round(clip + deviation * noise), 0, 255).astype(np.uint8)

    def _scene(self) -> np.ndarray:
        """Return part of a still, at some scale, softness and contrast; float32 (channels, H, W)."""
        random, side = self._random, self._side + 2 * _ROOM
        span = round(side * self._logarithmic(0.5, 2.5)) if random.random() < 0.7 else side
        window = random_window(self._stills[int(random.integers(len(self._stills)))], span, random)
        image = Image.fromarray(np.ascontiguousarray(window)).convert("RGB" if self._channels == 3 else "L")
        image = image.resize((side, side), Image.Resampling.BICUBIC)
        if random.random() < 0.25:
            image = image.filter(ImageFilter.GaussianBlur(self._logarithmic(0.4, 2)))
        scene = np.atleast_3d(np.asarray(image, np.float32)).transpose(2, 0, 1)
        scene = np.rot90(scene[:, :: random.choice((1, -1))], int(random.integers(4)), (1, 2))
        contrast = self._logarithmic(0.15, 1) if random.random() < 0.25 else random.uniform(0.85, 1.15)
        return (scene - scene.mean()) * contrast + scene.mean() + random.uniform(-20, 20)

    def _sampled(self, scene: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Return the view, moved down and across by `moves`, of shape (2, frames, 1 or side, 1 or side)."""
        places = np.stack(np.broadcast_arrays(self._x + moves[1], self._y + moves[0]), -1) + _ROOM
        grid = torch.from_numpy((places * 2 / (scene.shape[1] - 1) - 1).astype(np.float32))
        scenes = torch.from_numpy(scene.astype(np.float32)).expand(len(grid), -1, -1, -1)
        return F.grid_sample(scenes, grid, "bicubic", "reflection", align_corners=True).numpy()

    def _logarithmic(self, least: float, most: float) -> float:
        return float(least * (most / least) ** self._random.random())
