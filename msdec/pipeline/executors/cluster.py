"""Ray, for one output: the pipeline's own stages on Ray Data, which does all scheduling, back-pressure and retrying.

Tasks read and prepare, actors hold a warm engine each, and the driver writes the results in order. Every node must see
the inputs, and any weights, at the same paths. Only the driver need see the output.
"""

import logging
import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from msdec.engine.workers import Workers
from msdec.errors import MsdecError, SettingsError, describe
from msdec.files.folders import walk
from msdec.files.inputs import Input
from msdec.files.members import file_member
from msdec.pipeline.decoding import Decode, as_rasters
from msdec.pipeline.encoding import Encode
from msdec.pipeline.executors.attempts import MOST_DEATHS, Attempts, Ledger, guarded
from msdec.pipeline.executors.ray_start import start_ray
from msdec.pipeline.items import Item, ShareOf, Work, chunked, share_on_cpu
from msdec.pipeline.planning import Conversion, IsDone, Selection, plan
from msdec.pipeline.repacking import Repack
from msdec.pipeline.routes import Route

_FILES_PER_TASK = 512
_BLOCK_BYTES = 1 << 20  # Ray's default of 128 MB would be minutes of decoding in one task

Stage = Decode | Encode | Repack
Row = dict[str, np.ndarray]
_Source = str | list[tuple[str, Path]]  # a file or URL, or some of a folder's files


def _pack(value: object) -> Row:
    """Ray stores columns in Arrow, which takes bytes but not our objects."""
    return {"item": np.array([pickle.dumps(value, pickle.HIGHEST_PROTOCOL)], object)}


def _unpack(row: Row) -> Any:
    return pickle.loads(row["item"][0])


@dataclass(frozen=True)
class _Read:
    """Turns a source into chunks."""

    conversion: Conversion
    is_done: IsDone
    selection: Selection
    share_of: ShareOf

    def rows(self, row: Row, ledger: Ledger) -> Iterator[Row]:
        source: _Source = _unpack(row)
        key = f"reading {Input(source).label if isinstance(source, str) else source[0][1]}"
        if ledger.begin(key) > MOST_DEATHS:
            raise MsdecError(f"{key} keeps killing its worker, perhaps for lack of memory")
        members = Input(source).members() if isinstance(source, str) else (file_member(*it) for it in source)
        items = (plan(it, self.conversion, self.is_done, self.selection) for it in members)
        for chunk in chunked(items, self.share_of):
            yield _pack(chunk)
        ledger.end(key)


@dataclass(frozen=True)
class _RemoteLedger:
    """The `Ledger` in an actor."""

    actor: Any

    def begin(self, key: str) -> int:
        import ray

        return ray.get(self.actor.begin.remote(key))

    def end(self, key: str) -> None:
        self.actor.end.remote(key)

    def run(self, work: Work[Any, Any], stage: str, row: Row) -> Row:
        return _pack(guarded(work, stage, _unpack(row), self))


class Reconstruct:
    """The actor. A GPU's leaves the writing of images to tasks, since that would keep the GPU waiting."""

    def __init__(self, decode: Decode, device: str, writes: bool, ledger: _RemoteLedger) -> None:
        from msdec.engine.fleet import Fleet

        self._decode = decode
        self._fleet = Fleet.named(device)
        self._writes = writes
        self._ledger = ledger

    def __call__(self, row: Row) -> Row:
        return self._ledger.run(self._work, "reconstructing", row)

    def _work(self, chunk: list[Item[Any]]) -> list[Item[Any]]:
        rasters = as_rasters(self._decode.reconstruct(chunk, self._fleet, Workers(1)))
        return self._decode.write(rasters) if self._writes else rasters


def _sources(inputs: Sequence[Input], skip: Sequence[Path]) -> Iterator[_Source]:
    for source in inputs:
        if source.is_pipe:
            raise SettingsError("Ray's workers cannot read a pipe; save it to a file that they all see")
        if source.url:
            yield source.url
        elif source.is_folder:
            files = walk(source.path.absolute(), skip)
            while some := list(islice(files, _FILES_PER_TASK)):
                yield some
        else:
            yield str(source.path.absolute())


def count_actors(resources: dict[str, float], device: str | None) -> tuple[int, bool]:
    """How many actors to ask for, and whether they get GPUs. A cluster that has scaled to nothing grows for one."""
    gpus = 0 if device == "cpu" else int(resources.get("GPU", 0))
    if device == "cuda" and not gpus:
        raise SettingsError("device 'cuda' is not available: the Ray cluster has no GPU")
    return gpus or max(int(resources.get("CPU", 0)), 1), gpus > 0


def portable(stage: Stage, device: str | None) -> Stage:
    """For a process with another working folder. Bad weights fail here, and not in every worker."""
    if not isinstance(stage, Decode):
        return stage
    from msdec.engine.fleet import Fleet

    if device not in (None, "cpu", "cuda"):
        raise SettingsError("Ray assigns the GPUs, so --device must be cpu or cuda")
    request = stage.request
    if request.weights:
        request = replace(request, weights=replace(request.weights, path=request.weights.path.absolute()))
    Fleet.named("cpu").check(replace(request, kernels=None))
    return replace(stage, request=request)


@contextmanager
def joined(address: str | None) -> Iterator[Any]:
    """The `ray` module, for as long as it is joined to a cluster."""
    ray = start_ray(address)
    try:
        yield ray
    except ray.exceptions.RayError as error:
        raise MsdecError(f"Ray could not finish; --resume keeps what is done ({describe(error)})") from error
    finally:
        ray.shutdown()


def convert_on_ray(
    stage: Stage, device: str | None, route: Route, is_done: IsDone, address: str | None
) -> Iterator[Item[bytes]]:
    """The finished items, in the order that the local executor gives them. `is_done` must need no file."""
    stage = portable(stage, device)
    if not (sources := [pickle.dumps(source) for source in _sources(route.inputs, route.skip)]):
        return
    with joined(address) as ray:
        actors, on_gpus = count_actors(ray.cluster_resources(), device if isinstance(stage, Decode) else "cpu")
        share_of = stage.share_of(not on_gpus) if isinstance(stage, Decode) else share_on_cpu
        ledger = _RemoteLedger(_ledger_actor(ray))
        rows = _read(ray, sources, _Read(stage.inputs, is_done, route.selection, share_of), ledger)
        if isinstance(stage, Decode):
            rows = _decoded(ray, rows, stage, ledger, actors, on_gpus, writes_apart=on_gpus)
        else:
            rows = rows.map_batches(lambda row: ledger.run(stage, "converting", row), num_cpus=0.9, batch_size=1)
        for row in rows.iter_batches(batch_size=1):
            yield from _unpack(row)


def _read(ray: Any, sources: list[bytes], read: _Read, ledger: _RemoteLedger) -> Any:
    context = ray.data.DataContext.get_current()
    context.execution_options.preserve_order = True
    context.target_max_block_size = _BLOCK_BYTES
    context.enable_progress_bars = context.print_on_execution_start = False
    logging.getLogger("ray.data").setLevel(logging.CRITICAL)

    # A reader that is ahead of the rest waits, and keeps its share of a CPU. So there must be too few of them to take
    # what an actor needs in order to restart.
    readers = ray.data.TaskPoolStrategy(size=max(int(ray.cluster_resources().get("CPU", 0)), 1))
    # Unequal CPU shares keep Ray from fusing the stages, and so decoding a whole archive in one task.
    rows = ray.data.from_items(sources, override_num_blocks=len(sources))
    return rows.map_batches(
        lambda row: (yield from read.rows(row, ledger)), num_cpus=0.1, compute=readers, batch_size=1
    )


def _decoded(
    ray: Any, rows: Any, decode: Decode, ledger: _RemoteLedger, actors: int, on_gpus: bool, writes_apart: bool
) -> Any:
    rows = rows.map_batches(
        lambda row: ledger.run(decode.prepare_for_gpu, "preparing", row), num_cpus=0.4, batch_size=1
    )
    rows = rows.map_batches(
        Reconstruct,
        fn_constructor_args=(decode, "cuda" if on_gpus else "cpu", not writes_apart, ledger),
        batch_size=1,
        num_cpus=0.5,
        num_gpus=int(on_gpus),
        compute=ray.data.ActorPoolStrategy(size=actors),
    )
    if writes_apart:
        rows = rows.map_batches(lambda row: ledger.run(decode.write, "writing", row), num_cpus=0.3, batch_size=1)
    return rows


def _ledger_actor(ray: Any) -> Any:
    """If it is lost with its node, it starts again empty, which costs at most a few more retries."""
    return ray.remote(num_cpus=0, max_restarts=-1, max_task_retries=-1)(Attempts).remote()
