"""The same crop of several versions of a picture, side by side."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from msdec.evaluation.baselines import LONGEST_SIDE, bracket
from msdec.evaluation.metrics import psnr

_SIDE, _ZOOM, _GAP, _CAPTION = 96, 3, 6, 26


def compare_crops(
    original: np.ndarray, decoded: dict[str, np.ndarray], size: int, centre: tuple[int, int] | None = None
) -> Image.Image:
    """`side_by_side`, with the smallest JPEG of at least `size` bytes."""
    if max(original.shape) <= LONGEST_SIDE["JPEG"]:
        rival = bracket(original, "JPEG", size)[-1]
        decoded = decoded | {rival.label("JPEG"): rival.pixels}
    return side_by_side(original, decoded, centre)


def side_by_side(
    original: np.ndarray, decoded: dict[str, np.ndarray], centre: tuple[int, int] | None = None
) -> Image.Image:
    """The original and each decoded picture, around `centre` (x, y). Captions give the PSNR of the whole picture."""
    panels = {"original": original} | {f"{name}, {psnr(original, it):.1f} dB": it for name, it in decoded.items()}
    x, y = centre or (original.shape[1] // 2, original.shape[0] // 2)
    top, left = max(y - _SIDE // 2, 0), max(x - _SIDE // 2, 0)
    pitch = _SIDE * _ZOOM + _GAP
    sheet = Image.new("RGB", (len(panels) * pitch - _GAP, _SIDE * _ZOOM + _CAPTION), "white")
    for index, (caption, pixels) in enumerate(panels.items()):
        crop = pixels[top : top + _SIDE, left : left + _SIDE].repeat(_ZOOM, 0).repeat(_ZOOM, 1)
        sheet.paste(Image.fromarray(crop), (index * pitch, 0))
        ImageDraw.Draw(sheet).text((index * pitch + 2, _SIDE * _ZOOM + 3), caption, "black", ImageFont.load_default(17))
    return sheet
