"""A frame's levels as the `micro` coder keeps them, and the order in which a camera finishes their rows."""

from typing import NamedTuple

import numpy as np

from msdec.entropy.micro.model import EARLY, SUBIMAGES
from msdec.entropy.subimages import LEFT, RIGHT, SAMPLES, TOP, interleave, phases_of
from msdec.format.chroma import canvas_of
from msdec.format.header import Header, plane_sizes, planes_of, quantiser_of
from msdec.format.settings import Layout
from msdec.jit import inline


class Planes(NamedTuple):
    """Every plane by subimage. Each has the room of the first, which is the largest.

    Attributes:
        levels: uint8 of shape (planes, 9, TOP + rows, LEFT + pitch + RIGHT). The top margin has the middle level.
        heats: uint8 of shape (planes, 10, TOP + rows + 1, LEFT + pitch + RIGHT). For each number of subimages, the
            heat of this many samples in each cell.
        shapes: Rows and columns of each subimage in each plane, shape (9, planes, 2).
        halved: Whether the planes after the first have half its rows.
    """

    levels: np.ndarray
    heats: np.ndarray
    shapes: np.ndarray
    halved: bool

    @property
    def pitch(self) -> int:
        return self.levels.shape[-1] - LEFT - RIGHT


def empty_planes(header: Header) -> Planes:
    shapes = (np.array(plane_sizes(header)) - phases_of(quantiser_of(header))[:, None] + 2) // 3
    count, (rows, columns) = shapes.shape[1], shapes[0, 0].tolist()
    length = LEFT + columns + -columns % SAMPLES + RIGHT
    levels = np.zeros((count, SUBIMAGES, TOP + rows, length), np.uint8)
    levels[:, :, :TOP] = 1 << (header.bits - 1)
    heats = np.zeros((count, SUBIMAGES + 1, TOP + rows + 1, length), np.uint8)
    return Planes(levels, heats, shapes, header.layout is Layout.YCBCR420)


def planes_from(header: Header, picture: np.ndarray, tables: np.ndarray) -> Planes:
    """Quantise a uint8 (C, H, W) picture, by a table for each subimage."""
    planes = empty_planes(header)
    for levels, pixels in zip(planes.levels, planes_of(picture, header), strict=True):
        for subimage, (row, column) in enumerate(phases_of(quantiser_of(header))):
            samples = tables[subimage].take(pixels[row::3, column::3])
            levels[subimage, TOP : TOP + samples.shape[0], LEFT : LEFT + samples.shape[1]] = samples
    return planes


def picture_of(header: Header, planes: Planes, count: int) -> np.ndarray:
    """Put the first `count` subimages at their places in a (C, H, W) picture, with level 0 elsewhere."""
    arrays = [np.zeros(size, np.uint8) for size in plane_sizes(header)]
    for levels, array in zip(planes.levels, arrays, strict=True):
        interleave(levels, phases_of(quantiser_of(header))[:count], 3, array)
    if header.layout is Layout.YCBCR420:
        luma, blue, red = arrays
        return canvas_of(luma, blue, red, 3)
    picture = np.empty((header.channels, header.height, header.width), np.uint8)
    for place, array in zip(planes_of(picture, header), arrays, strict=True):
        place[...] = array
    return picture


@inline
def steps_of(planes: Planes) -> int:
    """Return how many steps a subimage takes. A step has a row of each plane, and two of a luma plane."""
    return planes.shapes[0, 0, 0] // 2 + 1 if planes.halved else planes.shapes[0, 0, 0]


@inline
def rows_in_step(planes: Planes) -> int:
    return len(planes.levels) + planes.halved


@inline
def row_in_step(planes: Planes, subimage: int, step: int, index: int) -> tuple[int, int]:
    """Return the plane and the row, or −1 if there is none. An early subimage's chroma follows the even luma row."""
    plane, row = index, step
    if planes.halved:
        plane, row = (0, 2 * step + index - (subimage < EARLY)) if index < 2 else (index - 1, step)
    return plane, row if row < planes.shapes[subimage, plane, 0] else -1
