"""The pipeline's stages for decoding: bytes to prepared streams, those to pictures, and pictures to files.

Archives, Ray's actors and the service all run these, so that one bad stream never fails another anywhere.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

from msdec.engine.prepare import DEVICE_MEMORY, FULL_STRIPES, Prepared, prepare, suits_device
from msdec.engine.request import Request
from msdec.engine.workers import AbandonedError, Workers
from msdec.entropy.ans.stripes import stripes_of
from msdec.errors import MsdecError
from msdec.files.images.raster import Raster
from msdec.files.metadata import Metadata
from msdec.files.writing import Format, image_bytes
from msdec.format.header import Header, claimed_header, quantiser_of, sample_count
from msdec.format.settings import Coder
from msdec.pipeline.items import Chunk, Item, ShareOf, share_on_cpu
from msdec.pipeline.streams import Streams

if TYPE_CHECKING:
    from msdec.engine.engine import Picture
    from msdec.engine.fleet import Fleet

_DEVICE_CHUNK = 1 << 23  # samples that the host decodes for a GPU, which needs larger batches to be busy
_MOST_OTHER_ITEMS = 1 << 16  # in a chunk for a GPU
_SPARE = 1.0625  # a chunk's room for those, beyond its stripes


@dataclass(frozen=True)
class Decode:
    """From streams to image files, or without a `format`, to pictures that stay on their device."""

    request: Request
    format: Format | None = None

    @property
    def inputs(self) -> Streams:
        return Streams(self.request.max_pixels, self.format and f".{self.format}")

    def share_of(self, on_cpu: bool) -> ShareOf:
        return share_on_cpu if on_cpu else self._share_on_device

    def _share_on_device(self, item: Item[bytes]) -> float:
        """A chunk has enough `ans` stripes to fill a GPU, if their levels fit in half its budget."""
        if item.content is None:  # a label, say, which must not crowd the streams out
            return max(item.weight / DEVICE_MEMORY, 1 / _MOST_OTHER_ITEMS)
        header = claimed_header(item.content)
        if not (header and suits_device(header) and self.inputs.pixels(item.content)):
            return max(item.weight / _DEVICE_CHUNK, 1 / FULL_STRIPES)
        return max(
            len(stripes_of(header)) / (FULL_STRIPES * _SPARE), 2 * item.weight / (self.request.memory or DEVICE_MEMORY)
        )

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
        rasters = as_rasters(pictures)
        return self.write(rasters) if fleet.on_cpu else workers.map(lambda item: item.then(self._file), rasters)

    def prepare(self, chunk: Chunk[bytes]) -> Chunk[Prepared]:
        """Verify the streams, which needs no torch."""
        return [item.then(partial(prepare, request=self.request)) for item in chunk]

    def prepare_for_gpu(self, chunk: Chunk[bytes]) -> Chunk[Prepared]:
        """With the entropy decoding that a GPU cannot do, for a worker that has no GPU to keep waiting."""
        return [item.then(_with_hosts_levels) for item in self.prepare(chunk)]

    def reconstruct(
        self, chunk: Chunk[Prepared], fleet: "Fleet", workers: Workers, is_abandoned: Callable[[], bool] = lambda: False
    ) -> Chunk["Picture"]:
        streams = [item.content for item in chunk if item.content is not None]
        results = iter(fleet.decode(streams, workers, to_host=self.format is not None, is_abandoned=is_abandoned))

        def take_result(item: Item[Prepared]) -> Item["Picture"]:
            done = item.then(lambda _: _described(item, next(results)))
            if done.content and not fleet.on_cpu and self._is_worth_repacking(done.content.header, fleet):
                done.repackable = sample_count(done.content.header)
            return done

        return [take_result(item) for item in chunk]

    def _is_worth_repacking(self, header: Header, fleet: "Fleet") -> bool:
        if self.format is None or header.coder is Coder.ANS or not Coder.ANS.covers(quantiser_of(header)):
            return False
        return suits_device(replace(header, coder=Coder.ANS)) and fleet.engines[0].decodes_payloads(self.request)

    def write(self, chunk: Chunk[Raster]) -> Chunk[bytes]:
        """Like `prepare`, this needs no torch."""
        return [item.then(self._file) for item in chunk]

    def _file(self, raster: Raster) -> bytes:
        assert self.format is not None
        return image_bytes(raster.pixels, self.format, raster.metadata)


def as_rasters(chunk: Chunk["Picture"]) -> Chunk[Raster]:
    return [item.then(lambda picture: Raster(picture.image(), Metadata.of(picture.header))) for item in chunk]


def _with_hosts_levels(stream: Prepared) -> Prepared:
    return stream if suits_device(stream.content.header) else replace(stream, content=stream.frame())


def _described(item: Item[Prepared], result: "Picture | MsdecError") -> "Picture":
    if isinstance(result, MsdecError):
        raise result
    header, total = result.header, result.header.block**2
    item.facts = {"width": header.width, "height": header.height, "subimages": header.subimages, "of": total}
    if result.problem:
        item.notes.append(f"decoded {header.subimages} of {total} subimages: {result.problem}")
    return result
