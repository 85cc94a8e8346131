"""The refiner's convolutions, by Winograd's F(4×4, 3×3) (Lavin and Gray, 2016). Features are (H, W, channels).

A 4×4 patch of a 3×3 convolution takes 36 products for each pair of channels, in place of 144. In a residual block, a
few patches at a time go through the convolution, the ReLU and the 1×1 convolution, so the hidden features never leave
the cache. Channels are padded with zeros to a multiple of `LANES`.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from msdec.jit import inline, kernel, prefer_wide_vectors
from msdec.jit.aligned import aligned_empty, aligned_zeros
from msdec.kernels.cpu.matrices import LANES, ROWS, add, multiply, panels, two_sided

_PATCH, _WINDOW = 4, 6

_transform_window = two_sided(
    [
        [4, 0, -5, 0, 1, 0],
        [0, -4, -4, 1, 1, 0],
        [0, 4, -4, -1, 1, 0],
        [0, -2, -1, 2, 1, 0],
        [0, 2, -1, -2, 1, 0],
        [0, 4, 0, -5, 0, 1],
    ]
)
_transform_back = two_sided([[1, 1, 1, 1, 1, 0], [0, 1, -1, 2, -2, 0], [0, 1, 1, 4, 4, 0], [0, 1, -1, 8, -8, 1]])
_FILTER_TRANSFORM = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24


class Layer(NamedTuple):
    """A 3×3 convolution, and if `mix` is not empty, the rest of a residual block."""

    gather: np.ndarray  # (6, 6, inputs, hidden), in panels
    gather_bias: np.ndarray  # (6, 6, hidden)
    mix: np.ndarray  # (hidden, inputs), in panels
    mix_bias: np.ndarray


class _Scratch(NamedTuple):
    edge: np.ndarray  # a window that reaches outside the picture, shape (6, 6, inputs)
    windows: np.ndarray  # (6, 6, patches, inputs)
    products: np.ndarray  # (6, 6, patches, hidden)
    hidden: np.ndarray  # (4, 4, patches, hidden)
    mixed: np.ndarray  # (4, 4, patches, inputs)


def padded_count(channels: int) -> int:
    return channels + -channels % LANES


def prepare_layer(weight: Tensor, bias: Tensor, mix: Tensor | None = None, mix_bias: Tensor | None = None) -> Layer:
    transformed = np.einsum("ij,hwjk,lk->ilwh", _FILTER_TRANSFORM, _padded(weight), _FILTER_TRANSFORM, optimize=True)
    gather_bias = np.zeros((_WINDOW, _WINDOW, transformed.shape[-1]))
    gather_bias[1, 1] = _padded(bias)  # the way back adds this product to every output, with weight one
    if mix is None or mix_bias is None:
        rest = np.empty((0, 0, LANES)), np.empty(0)
    else:
        rest = panels(_padded(mix)[:, :, 0, 0].T), _padded(mix_bias)
    return Layer._make(map(_aligned_copy, (panels(transformed), gather_bias, *rest)))


def _padded(parameter: Tensor) -> np.ndarray:
    widths = [(0, -length % LANES if axis < 2 else 0) for axis, length in enumerate(parameter.shape)]
    return np.pad(parameter.detach().numpy(), widths)


def _aligned_copy(array: np.ndarray) -> np.ndarray:
    copy = aligned_empty(*array.shape)
    copy[...] = array
    return copy


def convolve(layer: Layer, source: np.ndarray, target: np.ndarray | None = None, *, border: int = 0) -> np.ndarray:
    """`source` has zeros around it, unless it brings a `border` of 1. A block's `target` is shaped as its source."""
    inputs, hidden = source.shape[2], layer.gather_bias.shape[2]
    if target is None:
        target = aligned_empty(source.shape[0] - 2 * border, source.shape[1] - 2 * border, hidden)
    scratch = _Scratch(
        edge=aligned_empty(_WINDOW, _WINDOW, inputs),
        windows=aligned_zeros(_WINDOW, _WINDOW, ROWS, inputs),
        products=aligned_empty(_WINDOW, _WINDOW, ROWS, hidden),
        hidden=aligned_zeros(_PATCH, _PATCH, ROWS, hidden),
        mixed=aligned_empty(_PATCH, _PATCH, ROWS, inputs),
    )
    _convolve(layer, source, border - 1, scratch, target)
    return target


@kernel
def _convolve(layer: Layer, source: np.ndarray, origin: int, scratch: _Scratch, target: np.ndarray) -> None:
    prefer_wide_vectors()
    across = (target.shape[1] + _PATCH - 1) // _PATCH
    patches = across * ((target.shape[0] + _PATCH - 1) // _PATCH)
    for first in range(0, patches, ROWS):
        count = min(ROWS, patches - first)
        for patch in range(count):
            top, left = _corner(first + patch, across)
            _take_window(source, top + origin, left + origin, scratch.edge, scratch.windows[:, :, patch])
        for y in range(_WINDOW):
            for x in range(_WINDOW):
                multiply(scratch.windows[y, x], layer.gather[y, x], layer.gather_bias[y, x], scratch.products[y, x])
        for patch in range(count):
            _transform_back(scratch.products[:, :, patch], scratch.hidden[:, :, patch])
        if len(layer.mix):
            for y in range(_PATCH):
                for x in range(_PATCH):
                    _rectify(scratch.hidden[y, x].reshape(-1))
                    multiply(scratch.hidden[y, x], layer.mix, layer.mix_bias, scratch.mixed[y, x])
        for patch in range(count):
            top, left = _corner(first + patch, across)
            for y in range(min(_PATCH, target.shape[0] - top)):
                for x in range(min(_PATCH, target.shape[1] - left)):
                    if len(layer.mix):
                        add(source[top + y, left + x], scratch.mixed[y, x, patch], target[top + y, left + x])
                    else:  # outside the middle product, the bias is zeros
                        add(layer.gather_bias[0, 0], scratch.hidden[y, x, patch], target[top + y, left + x])


@inline
def _corner(patch: int, across: int) -> tuple[int, int]:
    return patch // across * _PATCH, patch % across * _PATCH


@inline
def _take_window(source: np.ndarray, top: int, left: int, edge: np.ndarray, transformed: np.ndarray) -> None:
    """Transform the 6×6 features from (`top`, `left`) on, with zeros outside the picture."""
    height, width, channels = source.shape
    window = source[top : top + _WINDOW, left : left + _WINDOW]
    if not (0 <= top <= height - _WINDOW and 0 <= left <= width - _WINDOW):
        window = edge[:, :]
        edge.fill(0)
        for y in range(max(top, 0), min(top + _WINDOW, height)):
            for x in range(max(left, 0), min(left + _WINDOW, width)):
                inside, copy = source[y, x], edge[y - top, x - left]
                for channel in range(channels):
                    copy[channel] = inside[channel]
    _transform_window(window, transformed)


@inline
def _rectify(values: np.ndarray) -> None:
    for index in range(len(values)):
        values[index] = max(values[index], np.float32(0))
