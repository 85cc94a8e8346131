"""The one way in for pixels: a file, a Pillow image, an array or a tensor becomes a `Picture`."""

import io
import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from PIL import Image

from msdec.errors import ImageError, MsdecError
from msdec.files.conversion import Picture, ReadOptions, from_pillow, scale_to_bytes
from msdec.files.opening import read_image_file
from msdec.format.limits import check_size

if TYPE_CHECKING:
    from torch import Tensor

ImageLike: TypeAlias = "str | os.PathLike[str] | bytes | Image.Image | np.ndarray | Tensor"


def read_picture(image: ImageLike, options: ReadOptions = ReadOptions()) -> Picture:  # noqa: B008
    """Read `image` as it looks, in 8-bit grey or RGB."""
    if isinstance(image, str | os.PathLike):
        with Path(image).open("rb") as file:
            try:
                picture = read_image_file(file if file.seekable() else io.BytesIO(file.read()), options)
            except MsdecError as error:
                raise error.about(os.fspath(image)) from error
    elif isinstance(image, bytes | bytearray | memoryview):
        picture = read_image_file(io.BytesIO(image), options)
    elif isinstance(image, Image.Image):
        picture = from_pillow(image, options)
    else:
        picture = _from_array(_as_array(image), options)
    if options.grey and picture.pixels.ndim == 3:
        return replace(picture, pixels=np.asarray(Image.fromarray(picture.pixels).convert("L")), icc=None)
    return picture


def _as_array(image: Any) -> np.ndarray:
    """An array or tensor as H×W or H×W×3."""
    torch = sys.modules.get("torch")  # whoever has a tensor has imported it
    if torch is not None and isinstance(image, torch.Tensor):
        if image.dtype not in (torch.uint8, torch.uint16):
            raise ImageError(
                f"a tensor must be uint8, not {image.dtype}; "
                "for values from 0 to 1, use (image * 255).round().clamp(0, 255).to(torch.uint8)"
            )
        if image.ndim != 2 and (image.ndim != 3 or len(image) not in (1, 3)):
            raise ImageError(
                f"a tensor must be H×W, 1×H×W or 3×H×W, not {tuple(image.shape)}; "
                "use image.permute(2, 0, 1) for H×W×C, and encode a batch one image at a time"
            )
        image = (image if image.ndim == 2 else image.permute(1, 2, 0)).cpu().numpy()
    if not isinstance(image, np.ndarray):
        raise ImageError(f"expected a path, a Pillow image, an array or a tensor, not {type(image).__name__}")
    if image.dtype.kind != "u" or image.itemsize > 2:
        raise ImageError(
            f"an array must be uint8, not {image.dtype}; "
            "for values from 0 to 1, use (image * 255).round().clip(0, 255).astype(np.uint8)"
        )
    if image.ndim != 2 and (image.ndim != 3 or image.shape[2] not in (1, 3)):
        raise ImageError(
            f"an array must be H×W, H×W×1 or H×W×3, not {image.shape}; "
            "use image.transpose(1, 2, 0) for C×H×W, and PIL.Image.fromarray(image) for one with alpha"
        )
    return image[..., 0] if image.shape[2:] == (1,) else image


def _from_array(array: np.ndarray, options: ReadOptions) -> Picture:
    if array.size == 0:
        raise ImageError(f"the image has no pixels: its shape is {array.shape}")
    check_size(array.shape[1], array.shape[0], options.max_pixels)
    if array.itemsize == 1:
        return Picture(array)
    notes: list[str] = []
    return Picture(scale_to_bytes(array, None, options, notes), notes=tuple(notes))
