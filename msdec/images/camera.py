"""Cameras' own raw files, through rawpy."""

from typing import IO

import numpy as np

from msdec.errors import ImageError
from msdec.extras import require
from msdec.format.limits import check_size
from msdec.images.mosaics import bayer_pattern, levelled
from msdec.images.raster import Raster, ReadOptions


def read_camera_file(file: IO[bytes], options: ReadOptions) -> Raster:
    """The visible part of the mosaic, linear from black to white."""
    require("raw", "rawpy", needer="a camera's raw file", error=ImageError)
    import rawpy

    file.seek(0)
    with rawpy.RawPy() as raw:
        raw.open_buffer(file)
        check_size(raw.sizes.raw_width, raw.sizes.raw_height, options.max_pixels)
        raw.unpack()
        counts, cell = raw.raw_image_visible, raw.raw_pattern
        if counts.ndim != 2 or cell is None or cell.shape not in ((1, 1), (2, 2)):
            bayer_pattern("")
        planes = raw.raw_colors_visible[:2, :2] % 4
        black = np.array(raw.black_level_per_channel, float)[planes][..., None]
        pixels = levelled(counts[..., None], black, raw.white_level)[..., 0]
        if raw.num_colors == 1:
            return Raster(pixels)
        return Raster(pixels, bayer=bayer_pattern("".join(chr(raw.color_desc[plane]) for plane in planes.flat)))
