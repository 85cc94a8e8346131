"""A frame's levels as the `micro` coder keeps them, and the order in which a camera finishes their rows."""

from typing import NamedTuple

import numpy as np

from msdec.entropy.micro.model import EARLY, SUBIMAGES
from msdec.entropy.subimages import LEFT, RIGHT, TOP, interleave, phases_of
from msdec.format.chroma import canvas_of
from msdec.format.header import Header, plane_sizes, planes_of, quantiser_of
from msdec.format.settings import Layout
from msdec.jit import inline


class Planes(NamedTuple):
    """Every plane by subimage. Each has the room of the first, which is the largest.

    Attributes:
        levels: uint8 of shape (planes, 9, TOP + rows, LEFT + columns + RIGHT). The top margin has the middle level.
        totals: int16 of shape (planes, TOP + rows + 1, columns). For each cell, the heat of its samples so far.
        shapes: Rows and columns of each subimage in each plane, shape (9, planes, 2).
        halved: Whether the planes after the first have half its rows.
    """

    levels: np.ndarray
    totals: np.ndarray
    shapes: np.ndarray
    halved: bool


def empty_planes(header: Header) -> Planes:
    sizes = np.array(plane_sizes(header))
    shapes = (sizes - phases_of(quantiser_of(header))[:, None] + 2) // 3
    rows, columns = shapes[0, 0].tolist()
    levels = np.zeros((len(sizes), SUBIMAGES, TOP + rows, LEFT + columns + RIGHT), np.uint8)
    levels[:, :, :TOP] = 1 << (header.bits - 1)
    totals = np.zeros((len(sizes), TOP + rows + 1, columns), np.int16)
    return Planes(levels, totals, shapes, header.layout is Layout.YCBCR420)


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
def turns_of(planes: Planes) -> int:
    """Return how many turns a subimage takes. In each, every plane may code one row."""
    return planes.shapes[0, 0, 0] + 1


@inline
def row_in_turn(planes: Planes, subimage: int, plane: int, turn: int) -> int:
    """Return the row that the plane codes in this turn, or −1. Halved planes have a row in every other turn."""
    row = turn
    if planes.halved and plane > 0:
        row = turn >> 1 if (turn & 1) == (subimage >= EARLY) else -1
    return row if row < planes.shapes[subimage, plane, 0] else -1
