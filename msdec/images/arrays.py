"""Arrays, tensors and `.npy` files as pictures."""

import math
import sys
from typing import IO, Any

import numpy as np

from msdec.errors import ImageError
from msdec.format.limits import check_size
from msdec.images.raster import Raster, ReadOptions
from msdec.images.samples import scale_to_bytes


def as_array(image: Any) -> np.ndarray:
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
    _check_kind(image.dtype, image.shape)
    return image[..., 0] if image.shape[2:] == (1,) else image


def from_array(array: np.ndarray, options: ReadOptions) -> Raster:
    if array.size == 0:
        raise ImageError(f"the image has no pixels: its shape is {array.shape}")
    check_size(array.shape[1], array.shape[0], options.max_pixels)
    if array.itemsize == 1:
        return Raster(array)
    notes: list[str] = []
    return Raster(scale_to_bytes(array, None, options, notes), notes=tuple(notes))


def read_npy(file: IO[bytes], options: ReadOptions) -> Raster:
    """The header is checked first, so that no memory is taken on its word, and nothing is ever unpickled."""
    version = np.lib.format.read_magic(file)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, is_fortran, dtype = read_header(file)
    _check_kind(dtype, shape)
    check_size(abs(shape[1]), abs(shape[0]), options.max_pixels)
    start, size = file.tell(), math.prod(shape) * dtype.itemsize
    if min(shape) < 0 or file.seek(0, 2) < start + size:
        raise ImageError("cannot read this NumPy file: it is cut")
    file.seek(start)
    array = np.frombuffer(file.read(size), dtype).reshape(shape, order="F" if is_fortran else "C")
    return from_array(as_array(array), options)


def _check_kind(dtype: np.dtype, shape: tuple[int, ...]) -> None:
    if dtype.kind != "u" or dtype.itemsize > 2:
        raise ImageError(
            f"an array must be uint8, not {dtype}; "
            "for values from 0 to 1, use (image * 255).round().clip(0, 255).astype(np.uint8)"
        )
    if len(shape) != 2 and (len(shape) != 3 or shape[2] not in (1, 3)):
        raise ImageError(
            f"an array must be H×W, H×W×1 or H×W×3, not {shape}; "
            "use image.transpose(1, 2, 0) for C×H×W, and PIL.Image.fromarray(image) for one with alpha"
        )
