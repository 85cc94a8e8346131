"""Steps that the readers of raw frames share."""

import numpy as np

from msdec.errors import ImageError
from msdec.format.settings import Bayer

_BAND = 256  # rows


def bayer_pattern(colours: str) -> Bayer:
    """From the colours of a repeating cell, in reading order."""
    if colours not in Bayer.__members__:
        raise ImageError(
            "this sensor's colour filter is not a 2×2 Bayer pattern; develop it first, as with `dcraw_emu -T FILE`"
        )
    return Bayer(colours)


def levelled(
    counts: np.ndarray,
    black: np.ndarray,
    white: np.ndarray | float,
    by_row: np.ndarray | float = 0,
    by_column: np.ndarray | float = 0,
) -> np.ndarray:
    """A sensor's (H, W, C) counts as bytes, linear from black to white.

    Args:
        black: Its repeating cell, shape (rows, columns, C). `by_row` and `by_column` are added to it.
    """
    height, width, _ = counts.shape
    by_row, by_column = np.broadcast_to(by_row, height), np.broadcast_to(by_column, width)
    span = white - (black.max((0, 1)) + by_row.max() + by_column.max())
    if not np.all(span > 0):
        raise ImageError("its white level is not above its black level")
    across = (black[:, np.arange(width) % black.shape[1]] + by_column[:, None]).astype(np.float32)
    pixels = np.empty(counts.shape, np.uint8)
    for top in range(0, height, _BAND):
        rows = np.arange(top, min(top + _BAND, height))
        above_black = counts[rows] - across[rows % len(black)] - by_row[rows, None, None].astype(np.float32)
        pixels[rows] = np.rint(above_black * (255 / span).astype(np.float32)).clip(0, 255)
    return pixels
