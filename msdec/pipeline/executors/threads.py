"""The local executor: the caller's thread reads and writes, while workers take chunks through every stage between.

Workers are at different stages at any moment, so entropy decoding, the device and image writing all overlap.
"""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from functools import partial
from itertools import groupby, islice
from typing import TYPE_CHECKING, TypeVar

from msdec.engine.workers import Workers
from msdec.format.container import read_header
from msdec.format.settings import Coder
from msdec.pipeline.decoding import Decode
from msdec.pipeline.executors.processes import CAN_FORK, forked
from msdec.pipeline.items import CPU_CHUNK, DEVICE_CHUNK, Chunk, Item, Work, chunked

if TYPE_CHECKING:
    from msdec.engine.engine import Picture
    from msdec.engine.fleet import Fleet

R = TypeVar("R")

_ROOM = 1 << 26  # samples that may be in flight for each thread, which binds only for large pictures
_WARM_UP = 4  # chunks for each thread before a run counts as long
_HINT_AFTER = 1 << 28  # samples; about a thousand small photographs
REPACK_HINT = "the CPU's entropy decoding is holding the GPU back; after `msdec repack`, the GPU does that too"


def run_chunks(
    work: Work[bytes, R],
    items: Iterable[Item[bytes]],
    workers: Workers,
    weight: int = CPU_CHUNK,
    *,
    in_forks: Work[bytes, R] | None = None,
) -> Iterator[Item[R]]:
    """The finished items, in order.

    Args:
        in_forks: `work` on one core. With it, a long run moves to as many processes as it has threads. Only a huge
            picture stays here, where `work` can spread it over the cores. It is for a process of our own: a library's
            caller may hold locks that a fork would inherit.
    """
    chunks = chunked(items, weight)
    if workers.threads == 1 or in_forks is None or not CAN_FORK:
        yield from _overlapped(work, chunks, workers)
        return
    yield from _overlapped(work, islice(chunks, _WARM_UP * workers.threads), workers)
    with ExitStack() as stack:
        remotely = None
        for is_huge, run in groupby(chunks, lambda chunk: _share_of_room(chunk) > 1):
            remotely = remotely or stack.enter_context(forked(in_forks, workers.threads))
            yield from _overlapped(work if is_huge else remotely, run, workers)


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
    return run_chunks(work, items, workers, CPU_CHUNK if fleet.on_cpu else DEVICE_CHUNK)


def decode_to_files(
    decode: Decode, items: Iterable[Item[bytes]], fleet: "Fleet", workers: Workers
) -> Iterator[Item[bytes]]:
    work = partial(decode.to_files, fleet=fleet, workers=workers)
    if fleet.on_cpu:
        return run_chunks(work, items, workers, in_forks=partial(work, workers=Workers(1)))
    return run_chunks(work, with_repack_hint(items, decode.request.max_pixels), workers, DEVICE_CHUNK)


def with_repack_hint(items: Iterable[Item[bytes]], max_pixels: int | None) -> Iterator[Item[bytes]]:
    """For a GPU: add a hint once a run has seen much that `ans` would have spared the host."""
    serial = 0
    for item in items:
        if item.content is not None and serial < _HINT_AFTER:
            header = read_header(item.content, max_pixels)
            if header.coder is not Coder.ANS and Coder.ANS.covers(header.bits, header.block):
                serial += item.weight
                item.hints += [REPACK_HINT] if serial >= _HINT_AFTER else []
        yield item
