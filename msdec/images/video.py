"""A video camera's YCbCr planes, brought to what the format codes: full range and 4:2:0."""

from collections.abc import Sequence

import numpy as np


def halved_rows(chroma: np.ndarray) -> np.ndarray:
    even = np.pad(chroma, [(0, len(chroma) % 2), (0, 0)], "edge")
    return ((even[::2].astype(np.uint16) + even[1::2] + 1) >> 1).astype(np.uint8)


def to_full_range(planes: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Stretch luma from 16 to 235, and any chroma planes after it from 16 to 240."""
    values = np.arange(256)
    luma, chroma = ((values - 16) * 255 + 109) // 219, ((values - 128) * 255 + 112) // 224 + 128
    return [(chroma if index else luma).clip(0, 255).astype(np.uint8)[plane] for index, plane in enumerate(planes)]
