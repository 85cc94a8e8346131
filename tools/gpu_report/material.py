"""Pictures and streams for the stages. They are cut from the photograph that the service's page comes with."""

import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

import msdec

LAYOUTS: dict[str, dict[str, Any]] = {
    "grey": {"grey": True},
    "RGB": {},
    "4:2:0": {"chroma": "420"},
    "Bayer": {"bayer": "GRBG"},
}


@cache
def _photograph() -> np.ndarray:
    return np.asarray(Image.open(Path(msdec.__file__).parent / "service/page/sample.png").convert("RGB"))


def picture(height: int, width: int, number: int = 0) -> np.ndarray:
    """Return RGB pixels of any size. Each number gives another part of the photograph, mirrored at its edges."""
    photograph = np.roll(_photograph(), (-31 * number, -47 * number), (0, 1))[:height, :width]
    return np.pad(photograph, [(0, height - len(photograph)), (0, width - photograph.shape[1]), (0, 0)], "symmetric")


def encoded(pixels: np.ndarray, layout: str, **options: Any) -> bytes:
    with warnings.catch_warnings(action="ignore", category=msdec.MsdecWarning):  # a small crop may be flat
        return msdec.encode(pixels[..., 1] if layout == "Bayer" else pixels, **LAYOUTS[layout], **options)


def streams(sizes: list[tuple[int, int]], layout: str, **options: Any) -> list[bytes]:
    return [encoded(picture(*size, number), layout, **options) for number, size in enumerate(sizes)]
