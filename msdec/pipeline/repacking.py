"""The pipeline's stage for repacking. Never imports torch."""

from dataclasses import dataclass
from functools import partial

from msdec.encoder.repack import not_covered, repack_stream
from msdec.format.settings import Coder
from msdec.pipeline.items import Chunk, Item
from msdec.pipeline.streams import Streams


@dataclass(frozen=True)
class Repack:
    coder: Coder
    max_pixels: int | None = None

    @property
    def inputs(self) -> Streams:
        return Streams(self.max_pixels)

    def __call__(self, chunk: Chunk[bytes]) -> Chunk[bytes]:
        return [item.then(partial(self._repacked, item)) for item in chunk]

    def _repacked(self, item: Item[bytes], data: bytes) -> bytes | None:
        header, stream = repack_stream(data, self.coder, self.max_pixels)
        item.facts = {"width": header.width, "height": header.height, "input_bytes": len(data)}
        if stream is None:
            item.notes.append(not_covered(header, self.coder))
            item.keep_as(data)
        return stream
