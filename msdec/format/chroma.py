"""YCbCr 4:2:0 as the coders see it: one grey picture, the *canvas*, with luma above and Cb beside Cr below it.

Each plane starts on a whole cell, so that it has the shift pattern of a picture of its own.
"""

import numpy as np

from msdec.format.rectangle import Rectangle


def places_on_canvas(height: int, width: int, block: int) -> tuple[Rectangle, Rectangle, Rectangle]:
    """Of Y, Cb and Cr."""
    luma = Rectangle(0, height, 0, width)
    blue = chroma_of(luma).moved(height + -height % block, 0)
    return luma, blue, blue.moved(0, blue.width + -blue.width % block)


def chroma_of(luma: Rectangle) -> Rectangle:
    """The chroma samples, within their plane, of a rectangle whose corner is even."""
    return Rectangle(luma.top // 2, -(-luma.bottom // 2), luma.left // 2, -(-luma.right // 2))


def canvas_size(height: int, width: int, block: int) -> tuple[int, int]:
    red = places_on_canvas(height, width, block)[2]
    return red.bottom, max(red.right, width)


def canvas_of(luma: np.ndarray, blue: np.ndarray, red: np.ndarray, block: int) -> np.ndarray:
    """Shape (1, H, W). What lies between the planes repeats the sample one cell before it, or else is 0.

    That costs few bits, and has the levels of real samples, so that encoding a decoded picture gives the same bytes.
    """
    height, width = luma.shape
    canvas = np.zeros(canvas_size(height, width, block), np.uint8)
    _, first, second = places_on_canvas(height, width, block)
    areas = canvas[: first.top], canvas[first.top :, : second.left], canvas[first.top :, second.left :]
    for plane, area in zip((luma, blue, red), areas, strict=True):
        rows, columns = plane.shape
        area[:rows, :columns] = plane
        for x in range(max(columns, block), area.shape[1]):
            area[:, x] = area[:, x - block]
        for y in range(max(rows, block), len(area)):
            area[y] = area[y - block]
    return canvas[None]
