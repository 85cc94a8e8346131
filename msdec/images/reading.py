"""The one way in for pixels: a file, a Pillow image, an array or a tensor becomes a `Raster`."""

import io
import os
from dataclasses import replace
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TypeAlias

import numpy as np
from PIL import Image

from msdec.errors import ImageError, MsdecError
from msdec.images.arrays import as_array, from_array
from msdec.images.frames import has_further_frames
from msdec.images.opening import NOT_A_DUMP, read_image_file, reading_as
from msdec.images.pillow import from_pillow
from msdec.images.raster import FIRST_FRAME_ONLY, Raster, ReadOptions

if TYPE_CHECKING:
    from torch import Tensor

ImageLike: TypeAlias = "str | os.PathLike[str] | bytes | Image.Image | np.ndarray | Tensor"


def read_raster(image: ImageLike, options: ReadOptions = ReadOptions(), name: str = "") -> Raster:  # noqa: B008
    """Read `image` as it looks, in 8-bit grey or RGB. `name` is that of the file, if `image` is its bytes."""
    if isinstance(image, str | os.PathLike):
        raster = _from_path(Path(image), os.fspath(image), options)
    elif isinstance(image, bytes | bytearray | memoryview):
        raster = _from_file(io.BytesIO(image), options, name)
    elif options.dump:
        raise ImageError(f"an array or an image {NOT_A_DUMP}")
    elif isinstance(image, Image.Image):
        raster = _from_image(image, options)
    else:
        raster = from_array(as_array(image), options)
    if options.grey and raster.pixels.ndim == 3:
        grey = np.asarray(Image.fromarray(raster.pixels).convert("L"))
        return replace(raster, pixels=grey, metadata=replace(raster.metadata, icc=None, chromaticities=None))
    return raster


def _from_path(path: Path, name: str, options: ReadOptions) -> Raster:
    with path.open("rb") as file:
        try:
            return _from_file(file if file.seekable() else io.BytesIO(file.read()), options, name)
        except MsdecError as error:
            raise error.about(name) from error


def _from_file(file: IO[bytes], options: ReadOptions, name: str) -> Raster:
    raster = read_image_file(file, options, name)
    file.seek(0)
    return replace(raster, notes=(*raster.notes, FIRST_FRAME_ONLY)) if has_further_frames(file, options) else raster


def _from_image(image: Any, options: ReadOptions) -> Raster:
    """Read a TIFF whose pixels cannot have been changed yet from its file, since Pillow misreads some."""
    is_unloaded = bool(getattr(image, "tile", None) and image.fp)
    is_mapped = bool(getattr(image, "map", None) and image.readonly)
    with reading_as(image.format or "image"):
        if image.format != "TIFF" or not (is_unloaded or is_mapped):
            return from_pillow(image, options)
        from msdec.images.tiff import read_tiff

        file = image.fp if is_unloaded else io.BytesIO(image.map)
        return read_tiff(file, options, image.tell(), ignore_profile=not image.info.get("icc_profile"))
