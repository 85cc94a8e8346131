"""The second half of a residual block in one launch: the ReLU, the 1×1 convolution, and the sum within the pictures."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from msdec.kernels.cuda.launch import WARPS, kernel, start

_CELLS, _CHANNELS = 64, 32  # that a program takes at a time


def add_mixed(features: Tensor, hidden: Tensor, weight: Tensor, bias: Tensor, inside: Tensor) -> Tensor:
    """`features + inside · conv(relu(hidden))`, channels last. It may overwrite `features`."""
    features, hidden = (it.contiguous(memory_format=torch.channels_last) for it in (features, hidden))
    outputs, inputs = weight.shape[:2]
    programs = triton.cdiv(inside.numel(), _CELLS) * triton.cdiv(outputs, _CHANNELS)
    tensors = features, hidden, weight, bias, inside
    sizes = {"INPUTS": inputs, "OUTPUTS": outputs, "CELLS": _CELLS, "CHANNELS": _CHANNELS}
    start(mix_kernel, programs, *tensors, inside.numel(), **sizes, num_warps=WARPS)
    return features


@kernel
def mix_kernel(
    features: tl.tensor,
    hidden: tl.tensor,
    weights: tl.tensor,
    biases: tl.tensor,
    insides: tl.tensor,
    count: int,
    INPUTS: tl.constexpr,
    OUTPUTS: tl.constexpr,
    CELLS: tl.constexpr,
    CHANNELS: tl.constexpr,
) -> None:
    groups = tl.cdiv(OUTPUTS, CHANNELS)
    cell = (tl.program_id(0) // groups).to(tl.int64) * CELLS + tl.arange(0, CELLS)[:, None]
    output = tl.program_id(0) % groups * CHANNELS + tl.arange(0, CHANNELS)[None, :]
    total = tl.zeros((CELLS, CHANNELS), tl.float32)
    for first in range(0, INPUTS, CHANNELS):
        across, down = first + tl.arange(0, CHANNELS)[None, :], first + tl.arange(0, CHANNELS)[:, None]
        values = tl.load(hidden + cell * INPUTS + across, (cell < count) & (across < INPUTS), 0.0)
        matrix = tl.load(weights + output * INPUTS + down, (output < OUTPUTS) & (down < INPUTS), 0.0)
        total = tl.dot(tl.where(values > 0, values, tl.zeros_like(values)), matrix, total, input_precision="ieee")
    change = (total + tl.load(biases + output, output < OUTPUTS, 0.0)) * tl.load(insides + cell, cell < count, 0.0)
    place, valid = features + cell * OUTPUTS + output, (cell < count) & (output < OUTPUTS)
    tl.store(place, tl.load(place, valid, 0.0) + change, valid)
