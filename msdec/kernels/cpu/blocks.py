"""The refiner's residual blocks, each in one pass, with Winograd's F(4×4, 3×3) (Lavin and Gray, 2016).

A 4×4 patch of a 3×3 convolution takes 36 products for each pair of channels, in place of 144. A few patches at a time
go through the convolution, the ReLU and the 1×1 convolution, so the hidden features never leave the cache.
"""

from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from msdec.jit import inline, kernel, prefer_wide_vectors
from msdec.kernels.cpu.vectors import LANES, ROWS, add, aligned_zeros, multiply, two_sided
from msdec.reconstruct.neural.network import Blocks, Refiner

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


class _Block(NamedTuple):
    gather: np.ndarray  # (6, 6, width, hidden)
    gather_bias: np.ndarray  # (6, 6, hidden)
    mix: np.ndarray  # (hidden, width)
    mix_bias: np.ndarray


class _Scratch(NamedTuple):
    edge: np.ndarray  # a window that reaches outside the picture, shape (6, 6, width)
    windows: np.ndarray  # (6, 6, patches, width)
    products: np.ndarray  # (6, 6, patches, hidden)
    hidden: np.ndarray  # (4, 4, patches, hidden)
    mixed: np.ndarray  # (4, 4, patches, width)


_prepared: WeakKeyDictionary[Refiner, list[_Block]] = WeakKeyDictionary()


def fuse_blocks(network: Refiner) -> Blocks:
    if network.architecture.width % LANES or network.architecture.hidden % LANES:
        return network.blocks
    if network not in _prepared:
        _prepared[network] = [_prepare(*(it.detach().numpy() for it in block.parameters())) for block in network.blocks]
    return partial(_run, _prepared[network])


def _prepare(gather: np.ndarray, gather_bias: np.ndarray, mix: np.ndarray, mix_bias: np.ndarray) -> _Block:
    hidden, width = gather.shape[:2]
    shapes = (_WINDOW, _WINDOW, width, hidden), (_WINDOW, _WINDOW, hidden), (hidden, width), (width,)
    block = _Block._make(aligned_zeros(*shape) for shape in shapes)
    block.gather[...] = np.einsum(
        "ij,hwjl->ilwh", _FILTER_TRANSFORM, np.einsum("hwjk,lk->hwjl", gather, _FILTER_TRANSFORM)
    )
    block.gather_bias[1, 1] = gather_bias  # the way back adds this product to every output, with weight one
    block.mix[...], block.mix_bias[...] = mix[:, :, 0, 0].T, mix_bias
    return block


def _run(blocks: list[_Block], features: Tensor) -> Tensor:
    (hidden, width), window, patch = blocks[0].mix.shape, (_WINDOW, _WINDOW), (_PATCH, _PATCH)
    scratch = _Scratch(
        edge=aligned_zeros(*window, width),
        windows=aligned_zeros(*window, ROWS, width),
        products=aligned_zeros(*window, ROWS, hidden),
        hidden=aligned_zeros(*patch, ROWS, hidden),
        mixed=aligned_zeros(*patch, ROWS, width),
    )
    source = features.permute(0, 2, 3, 1).contiguous().numpy()
    target = aligned_zeros(*source.shape)
    corners = np.mgrid[: source.shape[1] : _PATCH, : source.shape[2] : _PATCH].reshape(2, -1).T.copy()
    for block in blocks:
        for before, after in zip(source, target, strict=True):
            _block(block, before, corners, scratch, after)
        source, target = target, source
    return torch.from_numpy(source).permute(0, 3, 1, 2)


@kernel
def _block(block: _Block, source: np.ndarray, corners: np.ndarray, scratch: _Scratch, target: np.ndarray) -> None:
    prefer_wide_vectors()
    for first in range(0, len(corners), ROWS):
        group = corners[first : first + ROWS]
        for patch in range(len(group)):
            _take_window(source, group[patch, 0] - 1, group[patch, 1] - 1, scratch.edge, scratch.windows[:, :, patch])
        for y in range(_WINDOW):
            for x in range(_WINDOW):
                multiply(scratch.windows[y, x], block.gather[y, x], block.gather_bias[y, x], scratch.products[y, x])
        for patch in range(len(group)):
            _transform_back(scratch.products[:, :, patch], scratch.hidden[:, :, patch])
        for y in range(_PATCH):
            for x in range(_PATCH):
                _rectify(scratch.hidden[y, x].reshape(-1))
                multiply(scratch.hidden[y, x], block.mix, block.mix_bias, scratch.mixed[y, x])
        for patch in range(len(group)):
            top, left = group[patch, 0], group[patch, 1]
            for y in range(min(_PATCH, source.shape[0] - top)):
                for x in range(min(_PATCH, source.shape[1] - left)):
                    add(source[top + y, left + x], scratch.mixed[y, x, patch], target[top + y, left + x])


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
