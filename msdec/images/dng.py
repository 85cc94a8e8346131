"""DNG files: the raw frame, mapped as chapter 5 of the DNG specification says, but left a linear mosaic."""

from typing import IO

import numpy as np

from msdec.errors import ImageError
from msdec.format.settings import Bayer
from msdec.images.mosaics import bayer_pattern, levelled
from msdec.images.raster import Raster, ReadOptions
from msdec.images.samples import finished
from msdec.images.tiff_pages import Page, check_page, orientation_of, page_metadata, page_samples, tag_numbers

DNG_VERSION = 50706
_MOSAIC, _LINEAR = RAW_FRAMES = 32803, 34892  # photometric interpretations

_PATTERN_SIZE, _PATTERN, _PLANE_COLOURS, _CFA_LAYOUT = 33421, 33422, 50710, 50711
_LINEARISATION, _BLACK_SIZE, _BLACK, _BLACK_BY_COLUMN, _BLACK_BY_ROW, _WHITE = range(50712, 50718)
_ACTIVE_AREA = 50829


def read_dng(pages: list[Page], file: IO[bytes], options: ReadOptions) -> Raster:
    frames = [page for page in pages if page.photometric in RAW_FRAMES and not page.is_reduced]
    if not frames:
        raise ImageError("this DNG has previews, but no raw frame that can be read; it may be cut")
    page = min(frames, key=lambda it: it.subfiletype)
    check_page(page, options.max_pixels)
    pattern = _pattern(page) if page.photometric == _MOSAIC else None
    notes: list[str] = []
    pixels = _levelled(page, page_samples(page, notes))
    metadata = page_metadata(pages[0], file).without_colour_space()  # which is the preview's
    if pattern:
        return Raster(pixels[..., 0], metadata, tuple(notes), pattern)
    if pixels.shape[2] not in (1, 3):
        raise ImageError(f"this DNG has {pixels.shape[2]} colours; develop it first, as with `dcraw_emu -T FILE`")
    notes.append("this DNG holds no mosaic, so its linear samples are encoded as they are")
    return finished(
        pixels if pixels.shape[2] == 3 else pixels[..., 0], metadata, orientation_of(pages[0]), options, notes
    )


def _pattern(page: Page) -> Bayer:
    """It is counted from the corner of the active area."""
    is_square = (
        tag_numbers(page, _PATTERN_SIZE, (2, 2)).tolist() == [2, 2] and tag_numbers(page, _CFA_LAYOUT, 1)[0] == 1
    )
    planes = tag_numbers(page, _PLANE_COLOURS, (0, 1, 2)).astype(int)
    colours = "".join("RGBCMYW"[planes[int(plane)]] for plane in tag_numbers(page, _PATTERN))
    return bayer_pattern(colours if is_square else "")


def _levelled(page: Page, stored: np.ndarray) -> np.ndarray:
    top, left, bottom, right = tag_numbers(page, _ACTIVE_AREA, (0, 0, *stored.shape[:2])).astype(int)
    counts = stored[top:bottom, left:right]
    if not counts.size:
        raise ImageError("this DNG's active area is empty")
    if len(table := tag_numbers(page, _LINEARISATION)):
        counts = table.astype(np.uint16).take(counts, mode="clip")
    black = tag_numbers(page, _BLACK, 0)
    cell = tag_numbers(page, _BLACK_SIZE, (1, 1)).astype(int) if len(black) > 1 else (1, 1)
    white = tag_numbers(page, _WHITE, 2**page.bitspersample - 1)
    by_row, by_column = tag_numbers(page, _BLACK_BY_ROW, 0), tag_numbers(page, _BLACK_BY_COLUMN, 0)
    return levelled(counts, black.reshape(*cell, -1), white, by_row, by_column)
