"""From RGB to JPEG's full-range YCbCr 4:2:0, in the integers of `docs/format.md`."""

import numpy as np

_LUMA = np.array([19595, 38470, 7471], np.int32)  # in 65,536ths, as are the next
_CHROMA = np.array([[-11059, -21709, 32768], [32768, -27439, -5329]], np.int32)
_BAND_PIXELS = 1 << 18  # at a time, since each takes some tens of bytes on the way


def to_ycbcr(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """uint8 (H, W, 3) as Y, Cb and Cr. Chroma is that of the mean of 2×2 pixels; an odd side repeats its last."""
    height, width, _ = pixels.shape
    luma, chroma = np.empty((height, width), np.uint8), np.empty((2, -(-height // 2), -(-width // 2)), np.uint8)
    rows = 2 * (_BAND_PIXELS // width + 1)
    for top in range(0, height, rows):
        band = pixels[top : top + rows].transpose(2, 0, 1).astype(np.int32, order="C")
        luma[top : top + rows] = (_weighted(_LUMA, band) + (1 << 15)) >> 16
        band = np.pad(band, [(0, 0), (0, band.shape[1] % 2), (0, width % 2)], "edge")
        pairs = band[:, ::2] + band[:, 1::2]
        sums = pairs[..., ::2] + pairs[..., 1::2]
        for plane, weights in zip(chroma, _CHROMA, strict=True):
            plane[top // 2 : (top + rows) // 2] = (_weighted(weights, sums) + (257 << 17) - 1) >> 18
    return luma, chroma[0], chroma[1]


def _weighted(weights: np.ndarray, planes: np.ndarray) -> np.ndarray:
    return weights[0] * planes[0] + weights[1] * planes[1] + weights[2] * planes[2]
