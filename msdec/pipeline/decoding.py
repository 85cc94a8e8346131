"""The pipeline's stages for decoding: bytes to frames, frames to pictures, and pictures to files.

Archives, Ray's actors and the service all run these, so that one bad stream never fails another anywhere.
"""

import io
from dataclasses import dataclass
from typing import TYPE_CHECKING

from msdec.errors import LimitError
from msdec.files.writing import Format, image_bytes
from msdec.format.container import Parser
from msdec.format.header import MAGIC
from msdec.pipeline.items import Item, pending

if TYPE_CHECKING:
    from msdec.api.decode import Decoder


@dataclass(frozen=True)
class Decode:
    """The `Conversion` from streams to image files, or without a `format`, to tensors."""

    format: Format | None
    subimages: int | None = None
    allow_partial: bool = False
    max_pixels: int | None = None
    input_suffixes = frozenset({".msh"})

    @property
    def output_suffix(self) -> str | None:
        return self.format and f".{self.format}"

    def recognises(self, data: bytes) -> bool:
        return data.startswith(MAGIC)

    def pixels(self, data: bytes) -> int:
        parser = Parser(self.max_pixels)
        parser.read(io.BytesIO(data).read, header_only=True)
        header = parser.header or parser.summary()  # which raises
        return header.width * header.height * header.channels

    def convert(self, items: list[Item], decoder: "Decoder", threads: int) -> list[Item]:
        """Both stages. Reconstruction spreads over the `threads` only while other calls leave them idle."""
        with decoder._reconstruct.sharing():
            return self.finish(self.read_frames(items), decoder, threads)

    def read_frames(self, items: list[Item]) -> list[Item]:
        """Entropy decoding, which needs no torch."""
        from msdec.entropy.frame import read_frame  # Numba takes longer to import than a bad header takes to refuse

        for item in pending(items):
            with item.isolated():
                item.content = frame = read_frame(item.content, self.subimages, self.allow_partial, self.max_pixels)
                header = frame.header
                item.facts = {
                    "width": header.width,
                    "height": header.height,
                    "subimages": header.subimages,
                    "of": header.block**2,
                }
                if frame.problem:
                    item.notes.append(f"decoded {header.subimages} of {header.block**2} subimages: {frame.problem}")
        return items

    def finish(self, items: list[Item], decoder: "Decoder", threads: int) -> list[Item]:
        """Reconstruct the frames together, and write each picture."""
        from msdec.engine.transfer import download

        for item in pending(items):
            with item.isolated():
                decoder._reconstruct.solver(item.content.header)
        ready = pending(items)
        try:
            pictures = decoder._reconstruct([item.content for item in ready], threads)
        except (LimitError, MemoryError):
            for item in ready:  # out of memory: find out for whom
                with item.isolated():
                    if len(ready) == 1:
                        raise
                    self.finish([item], decoder, threads)
            return items
        for item, picture in zip(ready, download(pictures) if self.format else pictures, strict=True):
            with item.isolated():
                item.content = image_bytes(picture, self.format, item.content.header.icc) if self.format else picture  # type: ignore[arg-type]
        return items
