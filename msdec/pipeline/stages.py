"""What a run does with its members. `decoding.py` has the stage that needs an engine. Never imports torch."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

from msdec.encoder.encode import DROPPED_METADATA, Encoding, encode_raster, hints_for
from msdec.encoder.repack import not_covered, repack_stream
from msdec.engine.batch_size import share_on_host
from msdec.format.incoming import Found, Incoming, joined_streams
from msdec.format.settings import Coder
from msdec.images.frames import split_images
from msdec.images.masks import has_masks_name, has_masks_pixels
from msdec.images.opening import claimed_samples, is_image, takes_suffix
from msdec.images.reading import read_raster
from msdec.pipeline.executors.crew import CrewPlan
from msdec.pipeline.items import Chunk, Item, share_of_room
from msdec.pipeline.planning import Conversion, Streams


class Stage(ABC):
    """Turns chunks of members into chunks of results. It can be pickled, to run in another process.

    Attributes:
        remembers: It must see every item in order, in one process: even those that an earlier run finished.
    """

    remembers: ClassVar[bool] = False

    @property
    @abstractmethod
    def inputs(self) -> Conversion: ...

    @abstractmethod
    def __call__(self, chunk: Chunk[bytes], cores: int = 1) -> Chunk[bytes]: ...

    def share_of(self, item: Item[bytes]) -> float:
        """Return the share of a chunk that the item takes."""
        return share_on_host(item.weight)

    def room_of(self, chunk: Chunk[bytes]) -> float:
        """Return how much of one worker's allowance of memory the chunk takes."""
        return share_of_room(chunk)

    def chunks(self, items: Iterable[Item[bytes]]) -> Iterator[Chunk[bytes]]:
        chunk: Chunk[bytes] = []
        total = 0.0
        for item in items:
            chunk.append(item)
            total += self.share_of(item)
            if total >= 1 or item.is_live:
                yield chunk
                chunk, total = [], 0
        if chunk:
            yield chunk

    def for_crew(self, cores: int) -> tuple[Self, CrewPlan] | None:
        """Return the stage for worker processes and how they start, or None if this process is to do all the work."""
        return self, CrewPlan(cores)

    def for_cluster(self, device: str) -> Self:
        """Return the same stage for workers that have this device, and another working folder."""
        return self


@dataclass(frozen=True)
class Encode(Stage):
    """Turns image files into streams. It is its own `Conversion`.

    Attributes:
        minds_masks: Warn of pictures that seem to be labels, which a lossy codec would spoil.
    """

    encoding: Encoding
    minds_masks: bool = False
    output_suffix: ClassVar[str] = ".msh"

    @property
    def inputs(self) -> Self:
        return self

    def takes_suffix(self, suffix: str, is_included: bool) -> bool:
        return takes_suffix(suffix, is_included, self.encoding.reading)

    def recognises(self, data: bytes) -> bool:
        return is_image(data)

    def split(self, incoming: Incoming, suffix: str) -> Iterator[Found]:
        return split_images(incoming, self.encoding.reading, suffix)

    def pixels(self, data: bytes) -> int:
        return claimed_samples(data, self.encoding.reading)

    def __call__(self, chunk: Chunk[bytes], cores: int = 1) -> Chunk[bytes]:
        return [item.then(partial(self._encoded, item)) for item in chunk]

    def _encoded(self, item: Item[bytes], data: bytes) -> bytes:
        raster = read_raster(data, self.encoding.reading, item.origin)
        stream = encode_raster(raster, self.encoding, item.frame)
        item.taken = raster.metadata.taken if item.sequence else None
        item.notes += raster.notes
        item.hints += hints_for(raster, self.encoding)
        if self.minds_masks and (has_masks_name(item.name or "") or has_masks_pixels(raster.pixels)):
            item.notes.append(
                "this looks like a label mask, and encoding will change its values; --exclude copies it instead"
            )
        if raster.metadata.has_records and not self.encoding.metadata:
            item.hints.append(DROPPED_METADATA)
        item.facts = {"width": raster.pixels.shape[1], "height": raster.pixels.shape[0]}
        return stream


@dataclass(frozen=True)
class Repack(Stage):
    """`suffix` is for the results' names, if they are not to keep their own."""

    coder: Coder
    max_pixels: int | None = None
    suffix: str | None = None

    @property
    def inputs(self) -> Streams:
        return Streams(self.max_pixels, self.suffix)

    def __call__(self, chunk: Chunk[bytes], cores: int = 1) -> Chunk[bytes]:
        return [item.then(partial(self._repacked, item)) for item in chunk]

    def _repacked(self, item: Item[bytes], data: bytes) -> bytes | None:
        frames = joined_streams(data, self.max_pixels)
        results = [repack_stream(frame, self.coder, self.max_pixels) for frame in frames]
        item.facts = {"width": results[0][0].width, "height": results[0][0].height, "input_bytes": len(data)}
        item.notes += dict.fromkeys(not_covered(header, self.coder) for header, stream in results if stream is None)
        if all(stream is None for _, stream in results):
            item.keep_as(data)
            return None
        return b"".join(stream or frame for frame, (_, stream) in zip(frames, results, strict=True))
