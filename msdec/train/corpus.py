"""A folder of images as training material, read a little at a time, as `msdec encode` would read it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from msdec.errors import ImageError, MsdecError, describe
from msdec.format.settings import Bayer, Layout
from msdec.images.raster import Raster, ReadOptions
from msdec.images.reading import read_raster

Report = Callable[[str], None]

MOST_HELD_OUT = 16
_MOST_NOTES = 5  # images whose warnings are shown; a folder often has the same one for each


class Corpus:
    """Image files in a fixed order. One that cannot be read is reported once, and skipped.

    Args:
        bayer: The pattern of single-channel images, if they are mosaics that do not name their own.
    """

    def __init__(
        self, paths: Sequence[Path], report: Report, reading: ReadOptions | None = None, bayer: Bayer | None = None
    ) -> None:
        self.paths = list(paths)
        self._report = report
        self._reading = reading or ReadOptions()
        self._bayer = bayer
        self._unreadable: dict[Path, Exception] = {}
        self._noted: set[Path] = set()

    def __len__(self) -> int:
        return len(self.paths)

    def of(self, paths: Sequence[Path]) -> "Corpus":
        """Other files, read in the same way. Nothing that has been reported is reported again."""
        other = Corpus(paths, self._report, self._reading, self._bayer)
        other._unreadable, other._noted = self._unreadable, self._noted
        return other

    def raster(self, index: int) -> Raster | None:
        """None if the image is unreadable."""
        path = self.paths[index]
        if path in self._unreadable:
            return None
        try:
            raster = read_raster(path, self._reading)
        except (MsdecError, OSError) as error:
            if self._unreadable.setdefault(path, error) is error:  # two workers may have tried it at once
                self._report(f"skipped {describe(error)}")
            return None
        if raster.notes and path not in self._noted and len(self._noted) < _MOST_NOTES:
            self._noted.add(path)
            self._report(f"warning: {path}: {'; '.join(raster.notes)}")
        return replace(raster, bayer=self._bayer) if self._bayer and raster.pixels.ndim == 2 else raster

    def read(self, index: int) -> np.ndarray | None:
        """The image as uint8 (H, W, 3), grey ones too, or None if it is unreadable."""
        raster = self.raster(index)
        return None if raster is None else _in_three_channels(raster.pixels)

    def first_readable(self, index: int) -> int | None:
        """The index of the first readable image at or after `index`, wrapping round."""
        places = ((index + offset) % len(self) for offset in range(len(self)))
        return next((place for place in places if self.raster(place) is not None), None)

    def is_mostly_colour(self) -> bool:
        """Judged by a few images."""
        votes = [not is_grey(self.read_from(index)) for index in range(0, len(self), -(-len(self) // 9))]
        return 2 * sum(votes) > len(votes)

    def read_from(self, index: int) -> np.ndarray:
        """The first readable image at or after `index`, wrapping round."""
        for offset in range(len(self)):
            if (pixels := self.read((index + offset) % len(self))) is not None:
                return pixels
        raise ImageError("none of the images can be read")

    def spread(self, most: int | None = None) -> Iterator[Raster]:
        """Each readable image, or those among `most` that are spread evenly through the folder."""
        count = min(len(self), most or len(self))
        rasters = (self.raster(index * len(self) // count) for index in range(count))
        return (raster for raster in rasters if raster is not None)

    def centre_crops(self, side: int, most: int | None = None) -> list[np.ndarray]:
        """The middles of the images of `spread`, uint8 (H, W, 3)."""
        crops = []
        for raster in self.spread(most):
            top, left = (max(length - side, 0) // 2 for length in raster.pixels.shape[:2])
            crops.append(_in_three_channels(raster.pixels[top : top + side, left : left + side]).copy())
        if not crops:
            raise ImageError("none of the images can be read")
        return crops


def split(images: Corpus, held_out: Corpus, report: Report) -> tuple[Corpus, Corpus]:
    """The images to train on and to validate on.

    Without a readable one among `held_out`, a tenth of `images` is set aside. A single image has to serve for both.
    """
    if held_out.first_readable(0) is not None:
        return images, held_out
    if held_out.paths:
        report("no validation image can be read, so some of the training images are held out in their place")
    count = min(-(-len(images) // 10), MOST_HELD_OUT)
    places = [(2 * index + 1) * len(images) // (2 * count) for index in range(count)]
    chosen = [images.paths[place] for place in places]
    if images.of(chosen).first_readable(0) is None and (place := images.first_readable(places[0])) is not None:
        chosen = [images.paths[place]]
    rest = images.of([path for path in images.paths if path not in chosen])
    return images.of(chosen) if rest.first_readable(0) is None else rest, images.of(chosen)


def random_window(pixels: np.ndarray, side: int, random: np.random.Generator, multiple: int = 1) -> np.ndarray:
    """At most `side` square, with its corner on a `multiple`."""
    top, left = (random.integers(max(length - side, 0) // multiple + 1) * multiple for length in pixels.shape[:2])
    return pixels[top : top + side, left : left + side]


def is_grey(pixels: np.ndarray) -> bool:
    """Of an (H, W, 3) picture."""
    return bool((pixels[..., 1:] == pixels[..., :1]).all())


def to_grey(pixels: np.ndarray) -> np.ndarray:
    """The luma of an RGB array, as `encode --grey` takes it."""
    return read_raster(pixels, ReadOptions(grey=True)).pixels


def mosaic(pixels: np.ndarray, layout: Layout) -> np.ndarray:
    """What a Bayer sensor would record of an (H, W, 3) picture."""
    frame = np.empty(pixels.shape[:2], np.uint8)
    for colour, (_, rows, columns) in zip(layout, layout.planes, strict=True):
        frame[rows, columns] = pixels[rows, columns, "RGB".index(colour)]
    return frame


def _in_three_channels(pixels: np.ndarray) -> np.ndarray:
    return pixels if pixels.ndim == 3 else np.broadcast_to(pixels[..., None], (*pixels.shape, 3))
