"""Picture quality."""

import math

import numpy as np

_LEAST_ERROR = 1e-6  # keeps the PSNR of an exact picture finite (108 dB), and with it any mean
_SSIM_WINDOW = 11


def psnr(original: np.ndarray, decoded: np.ndarray) -> float:
    """Peak signal-to-noise ratio in dB of two uint8 arrays of one shape."""
    error = np.square(np.subtract(original, decoded, dtype=np.int32)).mean()
    return 10 * math.log10(255**2 / max(error, _LEAST_ERROR))


def ssim(original: np.ndarray, decoded: np.ndarray) -> float | None:
    """SSIM of Wang et al. (2004), for uint8 (H, W) or (H, W, 3); None for a picture smaller than its window."""
    import kornia
    import torch

    if min(original.shape[:2]) < _SSIM_WINDOW:
        return None
    first, second = (
        torch.from_numpy(np.atleast_3d(it).transpose(2, 0, 1).astype(np.float32)) for it in (original, decoded)
    )
    return kornia.metrics.ssim(first[None], second[None], _SSIM_WINDOW, max_val=255.0, padding="valid").mean().item()
