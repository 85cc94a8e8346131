"""The stage for decoding. Commands, data sets and the service all run it, so one bad stream never fails another."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from importlib import import_module
from itertools import groupby
from typing import TYPE_CHECKING, ClassVar, Self

from msdec.engine.batch_size import DEVICE_MEMORY, share_on
from msdec.engine.job import Job, prepare
from msdec.engine.request import Request
from msdec.engine.threads import spread
from msdec.format.header import claimed_header, sample_count
from msdec.images.metadata import Metadata
from msdec.images.writing import Format, image_bytes
from msdec.pipeline.executors.cluster import given_gpu
from msdec.pipeline.executors.crew import CrewPlan
from msdec.pipeline.items import Chunk, Item, Status, room_for
from msdec.pipeline.planning import Streams
from msdec.pipeline.stages import Stage

if TYPE_CHECKING:
    from msdec.engine.fleet import Fleet
    from msdec.engine.sequence import Past


@cache
def _fleet(devices: str | None, most: int | None) -> "Fleet":
    from msdec.engine.fleet import Fleet  # a single bad file is refused without waiting for torch

    return Fleet.named(devices, most)


_own_device: str | None = None  # in a worker of a crew


@dataclass(frozen=True)
class Decode(Stage):
    """Turns streams into image files of a `format`; or through `to_jobs`, into pictures that stay on their device.

    Attributes:
        devices: As `--device` has them.
        is_alone: There will be only one stream, so one device is enough, and none is started to size a batch.
        is_on_cluster: It runs in Ray's tasks, each on the device that it is given, and its items say which.
        is_shared: Several processes share each device, and the request has the memory of one.
    """

    request: Request
    format: Format | None = None
    devices: str | None = None
    is_alone: bool = False
    is_on_cluster: bool = False
    is_shared: bool = False

    @property
    def inputs(self) -> Streams:
        return Streams(self.request.max_pixels, self.format and f".{self.format}")

    @property
    def fleet(self) -> "Fleet":
        devices = given_gpu() if self.is_on_cluster and self.devices == "cuda" else _own_device or self.devices
        return _fleet(devices, 1 if self.is_alone else None)

    def check(self) -> None:
        """Raise if the devices could serve no stream."""
        self.fleet.check(self.request)

    def describe(self) -> str:
        """Name the devices, and the kernels that have run on them."""
        return self.fleet.describe(self.request)

    def share_of(self, item: Item[bytes]) -> float:
        if self.is_alone:
            return 1
        devices = self.devices or self.fleet.names
        if devices == "cpu":
            return Stage.share_of(self, item)
        header = claimed_header(item.content) if item.content and self.inputs.pixels(item.content) else None
        return share_on(devices, item.weight, header, self.request.memory)

    def room_of(self, chunk: Chunk[bytes]) -> float:
        """A process's share of a GPU's memory already bounds its chunks, unless one picture is larger."""
        return room_for(max(item.weight for item in chunk)) if self.is_shared else Stage.room_of(self, chunk)

    def for_crew(self, cores: int) -> tuple[Self, CrewPlan] | None:
        if self.is_alone:
            return None
        fleet, budget = self.fleet, self.request.memory or DEVICE_MEMORY
        if fleet.survives_fork:
            return Stage.for_crew(self, cores)
        each = fleet.processes_on_each(cores, budget)
        size = each * len(fleet.engines)
        if size < 2:
            return None
        request = replace(self.request, memory=budget // (each + 1))  # this process keeps a share too
        stage = replace(self, request=request, devices=fleet.names, is_shared=True)
        warm_up = partial(import_module, "msdec.engine.fleet")
        return stage, CrewPlan(size, on_gpus=True, warm_up=warm_up, enter=stage._enter_worker)

    def _enter_worker(self, number: int) -> None:
        """Take one device. Each that a process touches costs it seconds, and that device some hundred megabytes."""
        global _own_device
        names = str(self.devices).split(",")
        _own_device = names[number % len(names)]
        self.check()

    def for_cluster(self, device: str) -> Self:
        """Check the weights here too, so that bad ones do not fail in every worker."""
        weights = tuple(replace(file, path=file.path.absolute()) for file in self.request.weights)
        request = replace(self.request, weights=weights)
        _fleet("cpu", None).check(replace(request, kernels=None))
        return replace(self, request=request, devices=device, is_on_cluster=True)

    def __call__(
        self, chunk: Chunk[bytes], cores: int = 1, between_units: Callable[[], object] = lambda: None
    ) -> Chunk[bytes]:
        def write(item: Item[Job]) -> Item[bytes]:
            between_units()
            return item.then(self._file)

        return spread(write, self.to_jobs(chunk, cores, between_units), cores)

    def to_jobs(
        self, chunk: Chunk[bytes], cores: int = 1, between_units: Callable[[], object] = lambda: None
    ) -> Chunk[Job]:
        prepared = partial(prepare, request=self.request)
        items = [item.then(prepared) for item in chunk]
        if sound := [item for item in items if item.content is not None]:
            self.check()
            self._decode(sound, cores, between_units)
            if self.is_on_cluster:
                sound[0].device = self.describe()
        for item in items:
            if item.content is not None:
                self._describe(item, item.content)
        return items

    def _decode(self, items: Chunk[Job], cores: int, between_units: Callable[[], object]) -> None:
        jobs = [item.result() for item in items]
        self.fleet.decode(jobs, cores, to_host=self.format is not None, between_units=between_units)

    def _describe(self, item: Item[Job], job: Job) -> None:
        if job.error:
            item.fail(job.error)
            return
        header, total = job.header, job.header.block**2
        item.facts = {"width": job.area.width, "height": job.area.height, "subimages": header.subimages, "of": total}
        item.hints += [job.hint] if job.hint else []
        if job.frame.problem:
            item.notes.append(f"decoded {header.subimages} of {total} subimages: {job.frame.problem}")
        if self.format and self.fleet.would_decode_as_ans(header, self.request):
            item.repackable = sample_count(header)

    def _file(self, job: Job) -> bytes:
        assert self.format is not None
        return image_bytes(job.image(), self.format, Metadata.of(job.header))


@dataclass(frozen=True)
class DecodeSequences(Decode):
    """Decodes each item after the earlier ones of its sequence, on the first of the devices."""

    remembers: ClassVar[bool] = True
    _latest: "dict[object, Past]" = field(default_factory=dict, compare=False)  # sequences come one after another

    def to_jobs(
        self, chunk: Chunk[bytes], cores: int = 1, between_units: Callable[[], object] = lambda: None
    ) -> Chunk[Job]:
        items = super().to_jobs(chunk, cores, between_units)
        for item in items:
            item.repackable = 0
            if item.content and item.status is Status.SKIPPED:  # it was decoded only to be remembered
                item.content, item.facts, item.notes = None, {}, []
        return items

    def _decode(self, items: Chunk[Job], cores: int, between_units: Callable[[], object]) -> None:
        from msdec.engine.sequence import NO_PAST

        for sequence, own in groupby(items, lambda item: (item.route, item.sequence)):
            past = self._latest.get(sequence, NO_PAST)
            self._latest.clear()
            jobs = [item.result() for item in own]
            self._latest[sequence] = self.fleet.engines[0].decode(jobs, cores, after=past, between_units=between_units)
