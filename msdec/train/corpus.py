"""A folder of images as training material, read a little at a time."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from msdec.errors import ImageError, MsdecError, describe
from msdec.files.conversion import ReadOptions
from msdec.files.picture import read_picture
from msdec.format.settings import Layout

Report = Callable[[str], None]


class Corpus:
    """Image files in a fixed order. One that cannot be read is reported once, and skipped."""

    def __init__(self, paths: Sequence[Path], report: Report, options: ReadOptions = ReadOptions()) -> None:  # noqa: B008
        self.paths = list(paths)
        self._report, self._options = report, options
        self._unreadable: set[Path] = set()

    def __len__(self) -> int:
        return len(self.paths)

    def read(self, index: int) -> np.ndarray | None:
        """The image as uint8 (H, W, 3), grey ones too, or None if it is unreadable."""
        path = self.paths[index]
        if path in self._unreadable:
            return None
        try:
            pixels = read_picture(path, self._options).pixels
        except (MsdecError, OSError) as error:
            self._unreadable.add(path)
            self._report(f"skipped {describe(error)}")
            return None
        return pixels if pixels.ndim == 3 else np.broadcast_to(pixels[..., None], (*pixels.shape, 3))

    def read_from(self, index: int) -> np.ndarray:
        """The first readable image at or after `index`, wrapping round."""
        for offset in range(len(self)):
            if (pixels := self.read((index + offset) % len(self))) is not None:
                return pixels
        raise ImageError("none of the images can be read")

    def centre_crops(self, side: int, most: int | None = None) -> list[np.ndarray]:
        """The middle of each readable image, or of `most` that are spread evenly through the folder."""
        count = min(len(self), most or len(self))
        crops = []
        for index in range(count):
            if (pixels := self.read(index * len(self) // count)) is not None:
                top, left = (max(length - side, 0) // 2 for length in pixels.shape[:2])
                crops.append(pixels[top : top + side, left : left + side].copy())
        if not crops:
            raise ImageError("none of the images can be read")
        return crops


def to_grey(pixels: np.ndarray) -> np.ndarray:
    """The luma of an RGB array, as `encode --grey` takes it."""
    return read_picture(pixels, ReadOptions(grey=True)).pixels


def mosaic(pixels: np.ndarray, layout: Layout) -> np.ndarray:
    """What a Bayer sensor would record of an (H, W, 3) picture."""
    frame = np.empty(pixels.shape[:2], np.uint8)
    for colour, (_, rows, columns) in zip(layout, layout.planes, strict=True):
        frame[rows, columns] = pixels[rows, columns, "RGB".index(colour)]
    return frame
