"""The device's part of a training batch: vary the crops, and only then quantise them, all at once."""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from kornia.filters import gaussian_blur2d
from torch import Tensor

from msdec.format.settings import Layout, Quantiser, interval
from msdec.reconstruct.interpolate import interpolated
from msdec.reconstruct.mosaic import sampled_planes
from msdec.reconstruct.neural.inputs import Inputs, Intervals, inputs_from
from msdec.reconstruct.neural.network import Architecture
from msdec.reconstruct.observation import Observation, shifts_of, subimage_map, widened
from msdec.train.losses import Wanted
from msdec.train.refiner.crops import LUMA, Crops, Knobs

_COLOUR_BLUR = 0.85  # σ in pixels, for weights of 1, 2, 1


class Pairs(NamedTuple):
    """A batch of inputs with their targets."""

    inputs: Inputs
    wanted: Wanted


def send(crops: Crops, device: torch.device) -> Crops:
    """Start the copies to `device`. This is all that the training loop's thread does with a batch's pixels."""
    return crops._replace(
        pixels=crops.pixels.to(device, non_blocking=True), knobs=crops.knobs.to(device, non_blocking=True)
    )


def make_pairs(crops: Crops, shape: Architecture, guess: Callable[[Observation], Tensor] | None = None) -> Pairs:
    """`guess` gives the MRF's estimate, for a network that follows it."""
    knobs = Knobs._make(crops.knobs.T[..., None, None, None])
    generator = torch.Generator(crops.pixels.device).manual_seed(crops.seed)
    clean, *partner = (_varied(_turned(it, knobs), crops.layout, knobs, generator) for it in crops.pixels)
    noisy = partner[0] if partner else clean
    if shape.denoises:
        noisy = (noisy + _noise_like(noisy, generator) * knobs.sensor_noise).round_().clamp_(0, 255)
    truth, sensed = (sampled_planes(it, crops.layout) if crops.layout.is_bayer else it for it in (clean, noisy))
    intervals = quantised(sensed, shape.block, knobs.bits, knobs.clamps > 0, knobs.subimages)
    if guess is not None:
        intervals = intervals._replace(guess=_guesses(intervals, crops, shape.block, guess))
    wanted = Wanted(truth, clean, crops.layout, 1 - knobs.is_raw.flatten())
    return Pairs(inputs_from(intervals, shape.block, denoises=shape.denoises), wanted)


def quantised(pixels: Tensor, block: int, bits: Tensor, clamps: Tensor, subimages: Tensor) -> Intervals:
    """What a receiver knows of whole-numbered `pixels`, under `carry` or `clamp`. Each picture has its own settings."""
    step = 2 ** (8 - bits)
    subimage = subimage_map(Quantiser(block=block), pixels)
    shift = shifts_of(subimage, step, block**2)
    shifted = (pixels + shift).clamp(max=255).where(clamps, pixels + shift)
    levels, received = (shifted / step).floor(), subimage < subimages
    low, high = interval(levels, shift, step)
    low = low.clamp(min=0) * received
    high = high.clamp(max=255).masked_fill((clamps & (levels == 2**bits - 1)) | ~received, 255)
    first, last = widened(low, high, step)
    return Intervals(low, high, interpolated((first + last) / 2, received, block, subimages), received, bits)


def _guesses(intervals: Intervals, crops: Crops, block: int, guess: Callable[[Observation], Tensor]) -> Tensor:
    """Crops with the same settings are solved together."""
    guesses: dict[int, Tensor] = {}
    for bits, subimages in set(crops.settings):
        places = [place for place, settings in enumerate(crops.settings) if settings == (bits, subimages)]
        low, high = (torch.stack([bound[place] for place in places]).byte() for bound in intervals[:2])
        seen = Observation(low, high, Quantiser(bits, block), subimages, crops.layout)
        guesses |= dict(zip(places, guess(seen), strict=True))
    return torch.stack([guesses[place] for place in sorted(guesses)])


def _turned(crops: Tensor, knobs: Knobs) -> Tensor:
    """Flip, transpose and enlarge uint8 (B, H, W, 3) crops. Returns (B, 3, H, W), from 0 to 1."""
    pixels = crops.permute(0, 3, 1, 2) / 255
    side = pixels.shape[2]
    places = (2 * torch.arange(side, device=pixels.device) + 1) / side - 1
    grid = torch.stack(torch.broadcast_tensors(knobs.across[:, 0] * places, knobs.down[:, 0] * places[:, None]), -1)
    grid = grid.lerp(grid.flip(-1), knobs.transposes)
    pixels = F.grid_sample(pixels, grid, "bicubic", "border", align_corners=False).clamp_(0, 1)
    return pixels.lerp(pixels.flip(1), knobs.swaps)


def _varied(pixels: Tensor, layout: Layout, knobs: Knobs, generator: torch.Generator) -> Tensor:
    """Whole numbers from 0 to 255, float32 of shape (B, 1, H, W) for grey and (B, 3, H, W) otherwise."""
    if layout is not Layout.GREY:
        colour = pixels - _luma(pixels)
        blurred = gaussian_blur2d(colour, 3, pixels.new_full((1, 2), _COLOUR_BLUR), "replicate")
        pixels = pixels + (blurred - colour) * knobs.softness
        pixels = _luma(pixels).lerp(pixels, knobs.saturation).clamp_(0, 1)
    pixels = pixels.pow(knobs.gamma) * (255 * torch.cat([knobs.red, knobs.green, knobs.blue], 1))
    if layout is Layout.GREY:
        pixels = pixels.sum(1, keepdim=True)
    noise = _noise_like(pixels, generator)
    pixels = (pixels + knobs.offset + noise.lerp(noise[:, :1], knobs.grain) * knobs.noise).round_().clamp_(0, 255)
    return pixels.lerp(255 - pixels, knobs.negative)


def _noise_like(pixels: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(pixels.shape, generator=generator, device=pixels.device)


def _luma(pixels: Tensor) -> Tensor:
    """The weights stay numbers. As a tensor they would be uploaded, which waits for all that the device has queued."""
    red, green, blue = pixels.split(1, 1)
    return LUMA[0] * red + LUMA[1] * green + LUMA[2] * blue
