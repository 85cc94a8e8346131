"""The pipeline's stages for decoding: bytes to prepared streams, those to pictures, and pictures to files.

Archives, Ray's actors and the service all run these, so that one bad stream never fails another anywhere.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from msdec.engine.prepare import Prepared, prepare
from msdec.engine.request import Request
from msdec.engine.workers import AbandonedError, Workers
from msdec.errors import MsdecError
from msdec.files.images.raster import Raster
from msdec.files.metadata import Metadata
from msdec.files.writing import Format, image_bytes
from msdec.pipeline.items import Chunk, Item
from msdec.pipeline.streams import Streams

if TYPE_CHECKING:
    from msdec.engine.engine import Picture
    from msdec.engine.fleet import Fleet


@dataclass(frozen=True)
class Decode:
    """From streams to image files, or without a `format`, to pictures that stay on their device."""

    request: Request
    format: Format | None = None

    @property
    def inputs(self) -> Streams:
        return Streams(self.request.max_pixels, self.format and f".{self.format}")

    def to_pictures(
        self, chunk: Chunk[bytes], fleet: "Fleet", workers: Workers, is_abandoned: Callable[[], bool] = lambda: False
    ) -> Chunk["Picture"]:
        return self.reconstruct(self.prepare(chunk), fleet, workers, is_abandoned)

    def to_files(
        self, chunk: Chunk[bytes], fleet: "Fleet", workers: Workers, is_abandoned: Callable[[], bool] = lambda: False
    ) -> Chunk[bytes]:
        pictures = self.to_pictures(chunk, fleet, workers, is_abandoned)
        if is_abandoned():
            raise AbandonedError
        return self.write(as_rasters(pictures))

    def prepare(self, chunk: Chunk[bytes]) -> Chunk[Prepared]:
        """The host's share, which needs no torch."""
        return [item.then(partial(prepare, request=self.request)) for item in chunk]

    def reconstruct(
        self, chunk: Chunk[Prepared], fleet: "Fleet", workers: Workers, is_abandoned: Callable[[], bool] = lambda: False
    ) -> Chunk["Picture"]:
        streams = [item.content for item in chunk if item.content is not None]
        results = iter(fleet.decode(streams, workers, to_host=self.format is not None, is_abandoned=is_abandoned))

        def take_result(item: Item[Prepared]) -> Item["Picture"]:
            return item.then(lambda _: _described(item, next(results)))

        return [take_result(item) for item in chunk]

    def write(self, chunk: Chunk[Raster]) -> Chunk[bytes]:
        """Like `prepare`, this needs no torch."""
        return [item.then(self._file) for item in chunk]

    def _file(self, raster: Raster) -> bytes:
        assert self.format is not None
        return image_bytes(raster.pixels, self.format, raster.metadata)


def as_rasters(chunk: Chunk["Picture"]) -> Chunk[Raster]:
    return [item.then(lambda picture: Raster(picture.image(), Metadata.of(picture.header))) for item in chunk]


def _described(item: Item[Prepared], result: "Picture | MsdecError") -> "Picture":
    if isinstance(result, MsdecError):
        raise result
    header, total = result.header, result.header.block**2
    item.facts = {"width": header.width, "height": header.height, "subimages": header.subimages, "of": total}
    if result.problem:
        item.notes.append(f"decoded {header.subimages} of {total} subimages: {result.problem}")
    return result
