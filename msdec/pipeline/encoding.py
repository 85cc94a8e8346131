"""The pipeline's stage for encoding. Never imports torch."""

from dataclasses import dataclass

from msdec.encoder.encode import Encoding, encode_picture
from msdec.files.opening import IMAGE_SUFFIXES, image_pixels, is_image
from msdec.files.picture import read_picture
from msdec.pipeline.items import Item, pending


@dataclass(frozen=True)
class Encode:
    """The `Conversion` from image files to streams."""

    encoding: Encoding
    input_suffixes = IMAGE_SUFFIXES
    output_suffix = ".msh"

    def recognises(self, data: bytes) -> bool:
        return is_image(data)

    def pixels(self, data: bytes) -> int:
        return image_pixels(data, self.encoding.reading.max_pixels)

    def __call__(self, items: list[Item]) -> list[Item]:
        for item in pending(items):
            with item.isolated():
                picture = read_picture(item.content, self.encoding.reading)
                item.content = encode_picture(picture, self.encoding)
                item.notes += picture.notes
                item.facts = {"width": picture.pixels.shape[1], "height": picture.pixels.shape[0]}
        return items
