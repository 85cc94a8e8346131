"""From a Bayer mosaic to RGB, by kornia's bilinear interpolation."""

import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.format.settings import Layout

_BAND_PIXELS = 1 << 20  # so that a huge frame is never in float all at once
# kornia, like OpenCV, names a pattern by the second and third pixels of its second row.
_KORNIA_NAMES = {Layout.RGGB: "BG", Layout.GRBG: "GB", Layout.GBRG: "GR", Layout.BGGR: "RG"}


def demosaic(mosaic: Tensor, layout: Layout) -> Tensor:
    """uint8 (1, H, W) to uint8 (3, H, W), at any size."""
    from kornia.color import CFA, raw_to_rgb

    height, width = mosaic.shape[1:]
    rgb = torch.empty((3, height, width), dtype=torch.uint8, device=mosaic.device)
    rows = 2 * max(_BAND_PIXELS // (2 * width), 8)
    for start in range(0, height, rows):
        top = max(start - 2, 0)
        band = mosaic[None, :, top : start + rows + 2].float()
        # kornia wants even sizes. A mirror keeps each colour in its place, unless there is nothing to mirror.
        for length, padding in ((band.shape[2], (0, 0, 0, 1)), (width, (0, 1, 0, 0))):
            if length % 2:
                band = F.pad(band, padding, mode="reflect" if length > 1 else "replicate")
        target = rgb[:, start : start + rows]
        target.copy_(
            raw_to_rgb(band, CFA[_KORNIA_NAMES[layout]])[0, :, start - top :, :width][:, : target.shape[1]].round()
        )
    return rgb
