"""A folder of images as training material, read a little at a time."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from msdec.errors import ImageError, MsdecError, describe
from msdec.files.images.raster import ReadOptions
from msdec.files.images.reading import read_raster
from msdec.format.settings import Layout

Report = Callable[[str], None]


class Corpus:
    """Image files in a fixed order. One that cannot be read is reported once, and skipped."""

    def __init__(self, paths: Sequence[Path], report: Report) -> None:
        self.paths = list(paths)
        self._report = report
        self._unreadable: dict[Path, Exception] = {}

    def __len__(self) -> int:
        return len(self.paths)

    def of(self, paths: Sequence[Path]) -> "Corpus":
        """Other files, of which those already found unreadable are not reported again."""
        other = Corpus(paths, self._report)
        other._unreadable = self._unreadable
        return other

    def read(self, index: int) -> np.ndarray | None:
        """The image as uint8 (H, W, 3), grey ones too, or None if it is unreadable."""
        path = self.paths[index]
        if path in self._unreadable:
            return None
        try:
            pixels = read_raster(path).pixels
        except (MsdecError, OSError) as error:
            if self._unreadable.setdefault(path, error) is error:  # two workers may have tried it at once
                self._report(f"skipped {describe(error)}")
            return None
        return pixels if pixels.ndim == 3 else np.broadcast_to(pixels[..., None], (*pixels.shape, 3))

    def first_readable(self, index: int) -> int | None:
        """The index of the first readable image at or after `index`, wrapping round."""
        places = ((index + offset) % len(self) for offset in range(len(self)))
        return next((place for place in places if self.read(place) is not None), None)

    def is_mostly_colour(self) -> bool:
        """Judged by a few images."""
        images = (self.read_from(index) for index in range(0, len(self), -(-len(self) // 9)))
        votes = [not np.array_equal(pixels[..., 0], pixels[..., 1]) for pixels in images]
        return 2 * sum(votes) > len(votes)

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
    return read_raster(pixels, ReadOptions(grey=True)).pixels


def mosaic(pixels: np.ndarray, layout: Layout) -> np.ndarray:
    """What a Bayer sensor would record of an (H, W, 3) picture."""
    frame = np.empty(pixels.shape[:2], np.uint8)
    for colour, (_, rows, columns) in zip(layout, layout.planes, strict=True):
        frame[rows, columns] = pixels[rows, columns, "RGB".index(colour)]
    return frame
