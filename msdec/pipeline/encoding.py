"""The pipeline's stage for encoding. Never imports torch."""

import re
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from msdec.encoder.encode import DROPPED_METADATA, Encoding, encode_raster
from msdec.files.images.opening import claimed_samples, is_image, takes_suffix
from msdec.files.images.reading import read_raster
from msdec.pipeline.items import Chunk, Item

_MASK_NAME = re.compile(r"(^|[./_-])(seg|segmentation|masks?|labels?|labelids|instances?|annotations?)[./_-]", re.I)
_MOST_CLASSES = 64
_LEAST_SAMENESS = 0.9  # of a mask's pixels equal their left neighbours


@dataclass(frozen=True)
class Encode:
    """The `Conversion` from image files to streams.

    Attributes:
        minds_masks: Warn of pictures that seem to be labels, which a lossy codec would spoil.
    """

    encoding: Encoding
    minds_masks: bool = False
    output_suffix = ".msh"

    @property
    def inputs(self) -> Self:
        return self

    def takes_suffix(self, suffix: str, is_included: bool) -> bool:
        return takes_suffix(suffix, is_included, self.encoding.reading)

    def recognises(self, data: bytes) -> bool:
        return is_image(data)

    def pixels(self, data: bytes) -> int:
        return claimed_samples(data, self.encoding.reading)

    def __call__(self, chunk: Chunk[bytes]) -> Chunk[bytes]:
        return [item.then(partial(self._encoded, item)) for item in chunk]

    def _encoded(self, item: Item[bytes], data: bytes) -> bytes:
        raster = read_raster(data, self.encoding.reading, item.origin)
        stream = encode_raster(raster, self.encoding)
        item.notes += raster.notes
        if self.minds_masks and _looks_like_a_mask(item.name or "", raster.pixels):
            item.notes.append(
                "this looks like a label mask, whose values encoding changes; --exclude copies it instead"
            )
        if raster.metadata.has_records and not self.encoding.metadata:
            item.hints.append(DROPPED_METADATA)
        item.facts = {"width": raster.pixels.shape[1], "height": raster.pixels.shape[0]}
        return stream


def _looks_like_a_mask(name: str, pixels: np.ndarray) -> bool:
    """By its name, as in `1.seg.png`; or by its pixels, which are patches of a few small class numbers."""
    if _MASK_NAME.search(name):
        return True
    rows = pixels[:: max(len(pixels) // 32, 1)]
    if rows.ndim != 2 or rows.shape[1] < 2 or rows.min() == rows.max():
        return False
    has_few_classes = ((rows < _MOST_CLASSES) | (rows == 255)).all() and ((rows > 0) & (rows < 255)).any()
    return bool(has_few_classes and (rows[:, 1:] == rows[:, :-1]).mean() >= _LEAST_SAMENESS)
