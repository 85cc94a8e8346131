"""Defining and starting a kernel, and finding a lane's place in a batch.

Note [Sizes are not specialised]
--------------------------------
Triton compiles a kernel again for each integer that is 1 or a multiple of 16, and for each pointer that is unaligned.
With pictures of every size that would go on for a long time, so `kernel` turns it off for all integer arguments and
for the small tables. Settings that shape a kernel's loops, such as N, are constants, and are few.
"""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from msdec.reconstruct.observation import Observation

LANES = 256
WARPS = 4
_SMALL_TABLES = "extents", "origins"


def kernel(function: Callable[..., None]) -> Any:
    """See Note [Sizes are not specialised]."""
    sizes = [name for name, kind in function.__annotations__.items() if kind is int or name in _SMALL_TABLES]
    return triton.jit(function, do_not_specialize=sizes)


def start(compiled: Any, programs: int, /, *arguments: Any, **constants: Any) -> None:
    """Run `compiled(*arguments)` on the current stream of the first argument's device.

    The grid has one dimension, since CUDA allows only 65,535 programs along the others.
    """
    with torch.cuda.device(arguments[0].device) if arguments[0].is_cuda else nullcontext():
        compiled[programs,](*arguments, enable_fp_fusion=True, **constants)


def for_each_pixel(compiled: Any, shape: tuple[int, ...], *arguments: Any, **constants: Any) -> None:
    """Run `compiled(*arguments, channels, height, width)` with a lane for each place in a (B, C, H, W) `shape`."""
    batch, channels, height, width = shape
    programs = batch * channels * triton.cdiv(height * width, LANES)
    start(compiled, programs, *arguments, channels, height, width, LANES=LANES, num_warps=WARPS, **constants)


def table_for(image: Tensor, extents: Tensor | None, subimages: int = 0) -> Tensor:
    """`extents`, or the table of a batch whose pictures fill their slots."""
    if extents is not None:
        return extents.contiguous()
    table = torch.empty(len(image), 3, dtype=torch.int32, device=image.device)
    for column, value in zip(table.unbind(1), (*image.shape[2:], subimages), strict=True):
        column.fill_(value)  # a copy from the host would wait for all that the device has queued
    return table


def parts_of(seen: Observation) -> tuple[Tensor, Tensor, Tensor]:
    """The lows, the highs and the table of extents."""
    return seen.low.contiguous(), seen.high.contiguous(), table_for(seen.low, seen.extents, seen.subimages)


@triton.jit
def locate(height: int, width: int, LANES: tl.constexpr) -> tuple:
    """For `for_each_pixel`: the plane, and each lane's index in the batch, row, column, and validity."""
    programs = tl.cdiv(height * width, LANES)
    plane = (tl.program_id(0) // programs).to(tl.int64)
    place = tl.program_id(0) % programs * LANES + tl.arange(0, LANES)
    return plane, plane * height * width + place, place // width, place % width, place < height * width


@triton.jit
def extent(extents: tl.tensor, picture: tl.tensor) -> tuple:
    """A picture's height, width and number of subimages."""
    return tl.load(extents + 3 * picture), tl.load(extents + 3 * picture + 1), tl.load(extents + 3 * picture + 2)


@triton.jit
def within(y: tl.tensor, x: tl.tensor, rows: tl.tensor, columns: tl.tensor) -> tl.tensor:
    return (y >= 0) & (y < rows) & (x >= 0) & (x < columns)


@triton.jit
def clamp(value: tl.tensor, least: tl.tensor, most: tl.tensor) -> tl.tensor:
    return tl.maximum(tl.minimum(value, most), least)
