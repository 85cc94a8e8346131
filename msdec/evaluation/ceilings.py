"""The host's ceiling: how many pictures a second the whole pipeline can feed to a GPU that takes no time."""

import shutil
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from statistics import median

import numpy as np

from msdec.api.archives import decoded_items
from msdec.engine.batch_size import share_on
from msdec.engine.request import Request
from msdec.errors import MsdecError
from msdec.evaluation.idle_device import IdleDecode, save_pictures
from msdec.files.archive_sink import TAR_END, tar_record
from msdec.files.inputs import find_inputs, members_in
from msdec.format.header import sample_count
from msdec.format.settings import Coder
from msdec.format.source import info
from msdec.images.writing import Format
from msdec.pipeline.executors import Executor
from msdec.pipeline.executors.crew import Crew
from msdec.pipeline.itinerary import RunOptions
from msdec.pipeline.planning import plan_all
from msdec.pipeline.run import Run, local_executor

FORMATS = (Format.NPY, Format.PNM, Format.PNG, Format.JPEG)
_SHARDS_FOR_EACH = 2  # worker
_MOST_ROUNDS = 3


@dataclass(frozen=True)
class Ceiling:
    """From tar shards to tar shards; or for the output `tensor`, to pictures that stay on the device.

    Attributes:
        pictures_per_s: On one core.
        times_webp: That time for a picture, over libwebp's.
        on_all_cores: Pictures a second. Files come from several processes, and tensors from the threads of one.
    """

    coder: str
    output: str
    pictures_per_s: float
    times_webp: float
    on_all_cores: float


def ceilings(
    streams: Mapping[Coder, list[bytes]],
    pictures: list[np.ndarray],
    cores: int,
    repeats: int,
    webp_seconds: Callable[[], float],
) -> list[Ceiling]:
    """`pictures` are what the streams decode to. `webp_seconds` times libwebp on one of them, on average."""
    rows = []
    with tempfile.TemporaryDirectory(prefix="msdec-bench-") as name, ExitStack() as stack:
        folder = Path(name)
        idle = IdleDecode(Request(), Format.PNG, pictures=save_pictures(pictures, folder))
        hosts = [_Host.started(idle, count, folder, stack) for count in (1, cores)]
        for coder, own in streams.items():
            count = _write_shards(own, folder, _SHARDS_FOR_EACH * hosts[-1].executor.width)
            for kind in (None, *FORMATS):
                if kind is None:  # the first run of each coder loads its kernels, in every worker too
                    hosts[-1].shards_per_s(Format.NPY)
                rounds = [
                    (*(count * host.shards_per_s(kind) for host in hosts), webp_seconds())
                    for _ in range(min(repeats, _MOST_ROUNDS))
                ]
                one, every, _ = map(median, zip(*rounds, strict=True))
                ratio = median(1 / (rate * seconds) for rate, _, seconds in rounds)
                rows.append(Ceiling(coder.value, kind or "tensor", one, ratio, every))
    return rows


@dataclass
class _Host:
    """The executor that a command would have on this many cores, with its workers up."""

    executor: Executor
    stage: IdleDecode
    cores: int
    folder: Path

    @classmethod
    def started(cls, stage: IdleDecode, cores: int, folder: Path, stack: ExitStack) -> "_Host":
        executor, stage = stack.enter_context(local_executor(stage, cores))
        if isinstance(executor, Crew):
            executor.start().join()
        return cls(executor, stage, cores, folder)

    def shards_per_s(self, kind: Format | None) -> float:
        shards = [self.folder / f"{number}.tar" for number in range(_SHARDS_FOR_EACH * self.executor.width)]
        convert = partial(self._to_files if kind else self._to_tensors, replace(self.stage, format=kind), shards)
        began = time.perf_counter()
        convert()
        seconds = time.perf_counter() - began
        shutil.rmtree(self.folder / "out", ignore_errors=True)
        return len(shards) / seconds

    def _to_files(self, stage: IdleDecode, shards: Sequence[Path]) -> None:
        run = Run(shards, f"{self.folder}/out/{{name}}.tar", RunOptions())
        run.account.shows_progress = run.account.gives_hints = False
        run.on(self.executor, stage)
        if run.status:
            raise MsdecError(f"the benchmark could not write its shards in {self.folder}")

    def _to_tensors(self, stage: IdleDecode, shards: Sequence[Path]) -> None:
        items = (item for _, item in plan_all(members_in(find_inputs(shards)), stage.inputs))
        for item in decoded_items(items, stage, self.cores):
            item.result()


def _write_shards(streams: list[bytes], folder: Path, shards: int) -> int:
    """Write like shards, each of as many streams as a GPU takes in one batch. Returns that number."""
    shares = [share_on("cuda", sample_count(header), header, None) for header in map(info, streams)]
    count = max(int(len(shares) / sum(shares)), 1)
    records = [tar_record(f"{number}.msh", it) for number, it in enumerate(islice(cycle(streams), count))]
    data = b"".join(piece for record in records for piece in record) + TAR_END
    for number in range(shards):
        (folder / f"{number}.tar").write_bytes(data)
    return count
