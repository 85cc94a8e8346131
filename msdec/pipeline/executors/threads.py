"""The local executor: the caller's thread reads and writes, while workers take chunks through every stage between.

Workers are at different stages at any moment, so entropy decoding, the device and image writing all overlap.
"""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from functools import partial
from itertools import groupby, islice
from queue import Empty
from typing import TYPE_CHECKING, TypeVar

from msdec.engine.workers import Workers
from msdec.pipeline.decoding import Decode
from msdec.pipeline.executors.processes import CAN_FORK, Processes
from msdec.pipeline.items import Chunk, Item, ShareOf, Work, chunked, share_on_cpu

if TYPE_CHECKING:
    from msdec.engine.engine import Picture
    from msdec.engine.fleet import Fleet

R = TypeVar("R")

_ROOM = 1 << 26  # samples that may be in flight for each thread, which binds only for large pictures
_WARM_UP = 4  # chunks for each thread before a run counts as long


def run_chunks(
    work: Work[bytes, R],
    items: Iterable[Item[bytes]],
    workers: Workers,
    share_of: ShareOf = share_on_cpu,
    *,
    in_forks: Work[bytes, R] | None = None,
) -> Iterator[Item[R]]:
    """The finished items, in order.

    Args:
        in_forks: `work` on one core. With it, a long run moves to as many processes as it has threads. Only a huge
            picture stays here, where `work` can spread it over the cores. It is for a process of our own: a library's
            caller may hold locks that a fork would inherit.
    """
    chunks = chunked(items, share_of)
    if workers.threads == 1 or in_forks is None or not CAN_FORK:
        yield from _overlapped(work, chunks, workers)
        return
    yield from _overlapped(work, islice(chunks, _WARM_UP * workers.threads), workers)
    with ExitStack() as stack:
        processes = None
        for is_huge, run in groupby(chunks, lambda chunk: _share_of_room(chunk) > 1):
            if processes is None:
                processes = stack.enter_context(closing(Processes(in_forks)))
                processes.start(workers.threads)
            yield from _overlapped(work if is_huge else partial(_in_process, processes, in_forks), run, workers)


def _in_process(processes: Processes, work: Work[bytes, R], chunk: Chunk[bytes]) -> Chunk[R]:
    with suppress(Empty):  # a worker did not start
        return processes.run(chunk)
    return work(chunk)


def _share_of_room(chunk: Chunk[bytes]) -> float:
    return sum(item.weight for item in chunk) / _ROOM


def _overlapped(work: Work[bytes, R], chunks: Iterable[Chunk[bytes]], workers: Workers) -> Iterator[Item[R]]:
    with closing(workers.stream(work, chunks, _share_of_room)) as results:
        for chunk in results:
            yield from chunk


def decode_to_pictures(
    decode: Decode, items: Iterable[Item[bytes]], fleet: "Fleet", workers: Workers
) -> Iterator[Item["Picture"]]:
    work = partial(decode.to_pictures, fleet=fleet, workers=workers)
    return run_chunks(work, items, workers, decode.share_of(fleet.on_cpu))


def decode_to_files(
    decode: Decode, items: Iterable[Item[bytes]], fleet: "Fleet", workers: Workers, may_fork: bool = True
) -> Iterator[Item[bytes]]:
    work = partial(decode.to_files, fleet=fleet, workers=workers)
    in_forks = partial(work, workers=Workers(1)) if may_fork and fleet.on_cpu else None
    return run_chunks(work, items, workers, decode.share_of(fleet.on_cpu), in_forks=in_forks)
