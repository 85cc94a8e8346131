"""The refiner's convolutions, by Winograd's F(4×4, 3×3) (Lavin and Gray, 2016). Features are (H, W, channels).

A 4×4 patch of a 3×3 convolution takes 36 products for each pair of channels, in place of 144. The products are in
int16, and the transforms in float32. In a residual block, a few patches at a time go through the convolution, the ReLU
and the 1×1 convolution, so the hidden features never leave the cache. Channels are padded with zeros to a multiple of
`LANES`.

Before it is rounded, each channel is scaled by how much the weights make of it, so the precision does not depend
on how a network happens to scale its features.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from msdec.jit import clear, copy, inline, kernel, prefer_wide_vectors
from msdec.jit.aligned import aligned_copy, aligned_empty
from msdec.jit.simd import Lanes, loader, maximum, store
from msdec.kernels.cpu.matrices import LANES, ROWS, Rows, Weights, multiply, new_rows, take_rows, weights_of

_PATCH, _WINDOW = 4, 6
_PIXELS, _TERMS = _PATCH**2, _WINDOW**2
_FILTER_TRANSFORM = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
_TINY = 1e-20

_load = loader(LANES)


class Layer(NamedTuple):
    """A 3×3 convolution, and if `mix_bias` is not empty, the rest of a residual block.

    Attributes:
        importances: The factor of each input channel. `gather` has been divided by it.
        gather: A matrix for each term of a transformed window.
    """

    importances: np.ndarray
    gather: Weights
    gather_bias: np.ndarray
    mix: Weights
    mix_bias: np.ndarray


class _Scratch(NamedTuple):
    """Each has one axis.

    Attributes:
        edge: A window that reaches outside the picture.
        halfway: A chunk of a window that has been transformed along its rows.
        values: One patch's transformed window, or its features after the 3×3 convolution; by chunk and place.
        rows: Those of `ROWS` patches, as `multiply` takes them; and `products` as it leaves them.
    """

    edge: np.ndarray
    halfway: np.ndarray
    values: np.ndarray
    scales: np.ndarray
    rows: Rows
    products: np.ndarray


class _Features(NamedTuple):
    """(H, W, channels), with one axis."""

    values: np.ndarray
    height: int
    width: int
    channels: int


def padded_count(channels: int) -> int:
    return channels + -channels % LANES


def prepare_layer(weight: Tensor, bias: Tensor, mix: Tensor | None = None, mix_bias: Tensor | None = None) -> Layer:
    filters, biases = _padded(weight), _padded(bias)
    matrix, last_biases = np.empty((0, 0)), np.empty(0)
    if mix is not None and mix_bias is not None:
        matrix, last_biases = _padded(mix)[:, :, 0, 0].T, _padded(mix_bias)
        sizes = np.sqrt((matrix**2).sum(1))  # a factor passes through the ReLU
        filters, biases, matrix = (
            filters * sizes[:, None, None, None],
            biases * sizes,
            matrix / sizes[:, None].clip(_TINY),
        )
    importances = np.sqrt((filters**2).sum((0, 2, 3)))
    filters = filters / importances[:, None, None].clip(_TINY)
    terms = np.einsum("ij,hwjk,lk->ilwh", _FILTER_TRANSFORM, filters, _FILTER_TRANSFORM, optimize=True)
    gather = weights_of(terms.reshape(_TERMS, *terms.shape[2:]))
    return Layer(
        aligned_copy(importances), gather, aligned_copy(biases), weights_of(matrix[None]), aligned_copy(last_biases)
    )


def _padded(parameter: Tensor) -> np.ndarray:
    widths = [(0, -length % LANES if axis < 2 else 0) for axis, length in enumerate(parameter.shape)]
    return np.pad(parameter.detach().numpy().astype(float), widths)


def convolve(layer: Layer, source: np.ndarray, target: np.ndarray | None = None, *, border: int = 0) -> np.ndarray:
    """`source` has zeros around it, unless it brings a `border` of 1. A block's `target` is shaped as its source."""
    inputs, hidden = source.shape[2], len(layer.gather_bias)
    if target is None:
        target = aligned_empty(source.shape[0] - 2 * border, source.shape[1] - 2 * border, hidden)
    most = max(inputs, hidden)
    scratch = _Scratch(
        edge=aligned_empty(_TERMS * inputs),
        halfway=aligned_empty(_TERMS * LANES),
        values=aligned_empty(_TERMS * most),
        scales=np.ones(padded_count(_TERMS), np.float32),
        rows=new_rows(_TERMS, most),
        products=aligned_empty(ROWS * _TERMS * most),
    )
    _convolve(
        layer, _Features(source.ravel(), *source.shape), border - 1, scratch, _Features(target.ravel(), *target.shape)
    )
    return target


@kernel
def _convolve(layer: Layer, source: _Features, origin: int, scratch: _Scratch, target: _Features) -> None:
    """The rows for patches beyond the last hold leftovers, whose products are not used."""
    prefer_wide_vectors()
    across = (target.width + _PATCH - 1) // _PATCH
    patches = across * ((target.height + _PATCH - 1) // _PATCH)
    inputs, hidden, is_block = source.channels // LANES, len(layer.gather_bias) // LANES, len(layer.mix_bias) > 0
    for first in range(0, patches, ROWS):
        count = min(ROWS, patches - first)
        for patch in range(count):
            top, left = _corner(first + patch, across)
            _transform_window(layer, source, top + origin, left + origin, scratch)
            take_rows(scratch.values, _TERMS, inputs, scratch.rows, patch, scratch.scales)
        for term in range(_TERMS):
            multiply(scratch.rows, _TERMS, term, layer.gather, term, (inputs, hidden), scratch.products)
        for patch in range(count):
            _transform_back(layer, scratch, patch, np.float32(0 if is_block else -np.inf))
            if is_block:
                take_rows(scratch.values, _PIXELS, hidden, scratch.rows, patch, scratch.scales)
            else:
                _write_hidden(scratch.values, _corner(first + patch, across), target)
        if is_block:
            for pixel in range(_PIXELS):
                multiply(scratch.rows, _PIXELS, pixel, layer.mix, 0, (hidden, inputs), scratch.products)
            for patch in range(count):
                _write_sums(layer, source, scratch, patch, _corner(first + patch, across), target)


@inline
def _corner(patch: int, across: int) -> tuple[int, int]:
    return patch // across * _PATCH, patch % across * _PATCH


@inline
def _transform_window(layer: Layer, source: _Features, top: int, left: int, scratch: _Scratch) -> None:
    """Transform the 6×6 features from (`top`, `left`) on, with zeros outside the picture."""
    values, channels, halfway = source.values, source.channels, scratch.halfway
    start, pitch = (top * source.width + left) * channels, source.width * channels
    if not (0 <= top <= source.height - _WINDOW and 0 <= left <= source.width - _WINDOW):
        clear(scratch.edge)
        first, end = max(-left, 0), min(_WINDOW, source.width - left)
        for y in range(max(-top, 0), min(_WINDOW, source.height - top)):
            place = (y * _WINDOW + first) * channels
            copy(values, start + y * pitch + first * channels, scratch.edge, place, (end - first) * channels)
        values, start, pitch = scratch.edge, 0, _WINDOW * channels
    for chunk in range(channels // LANES):
        importance = _load(layer.importances, chunk * LANES)
        for y in range(_WINDOW):
            line = _forward(_six(values, start + y * pitch + chunk * LANES, channels))
            for x in range(_WINDOW):
                store(halfway, (x * _WINDOW + y) * LANES, line[x] * importance)
        for x in range(_WINDOW):
            column = _forward(_six(halfway, x * _WINDOW * LANES, LANES))
            for y in range(_WINDOW):
                store(scratch.values, (chunk * _TERMS + y * _WINDOW + x) * LANES, column[y])


@inline
def _transform_back(layer: Layer, scratch: _Scratch, patch: int, least: np.float32) -> None:
    """Turn a patch's products into its features, which are at least `least`."""
    halfway = scratch.halfway
    for chunk in range(len(layer.gather_bias) // LANES):
        bias = _load(layer.gather_bias, chunk * LANES)
        for y in range(_WINDOW):
            line = _backward(_six(scratch.products, ((chunk * ROWS + patch) * _TERMS + y * _WINDOW) * LANES, LANES))
            for x in range(_PATCH):
                store(halfway, (x * _WINDOW + y) * LANES, line[x])
        for x in range(_PATCH):
            column = _backward(_six(halfway, x * _WINDOW * LANES, LANES))
            for y in range(_PATCH):
                store(scratch.values, (chunk * _PIXELS + y * _PATCH + x) * LANES, maximum(column[y] + bias, least))


@inline
def _write_hidden(hidden: np.ndarray, corner: tuple[int, int], target: _Features) -> None:
    for y in range(min(_PATCH, target.height - corner[0])):
        for x in range(min(_PATCH, target.width - corner[1])):
            start = ((corner[0] + y) * target.width + corner[1] + x) * target.channels
            for chunk in range(target.channels // LANES):
                store(target.values, start + chunk * LANES, _load(hidden, (chunk * _PIXELS + y * _PATCH + x) * LANES))


@inline
def _write_sums(
    layer: Layer, source: _Features, scratch: _Scratch, patch: int, corner: tuple[int, int], target: _Features
) -> None:
    """Add a patch's mixed features to its source."""
    for y in range(min(_PATCH, target.height - corner[0])):
        for x in range(min(_PATCH, target.width - corner[1])):
            start = ((corner[0] + y) * target.width + corner[1] + x) * target.channels
            for chunk in range(target.channels // LANES):
                mixed = _load(scratch.products, ((chunk * ROWS + patch) * _PIXELS + y * _PATCH + x) * LANES)
                rest = _load(source.values, start + chunk * LANES) + _load(layer.mix_bias, chunk * LANES)
                store(target.values, start + chunk * LANES, mixed + rest)


@inline
def _six(values: np.ndarray, at: int, stride: int) -> tuple[Lanes, ...]:
    near = _load(values, at), _load(values, at + stride), _load(values, at + 2 * stride)
    far = _load(values, at + 3 * stride), _load(values, at + 4 * stride), _load(values, at + 5 * stride)
    return near + far


@inline
def _forward(d: tuple[Lanes, ...]) -> tuple[Lanes, ...]:
    """Bᵀd, in the paper's letters."""
    even, odd, near, far = d[4] - 4 * d[2], d[3] - 4 * d[1], d[4] - d[2], d[3] - d[1]
    return 4 * (d[0] - d[2]) + near, even + odd, even - odd, near + 2 * far, near - 2 * far, d[5] - d[3] - 4 * far


@inline
def _backward(m: tuple[Lanes, ...]) -> tuple[Lanes, ...]:
    """Aᵀm."""
    near_sum, near_gap, far_sum, far_gap = m[1] + m[2], m[1] - m[2], m[3] + m[4], m[3] - m[4]
    return m[0] + near_sum + far_sum, near_gap + 2 * far_gap, near_sum + 4 * far_sum, near_gap + 8 * far_gap + m[5]
