"""The local engine: the caller's thread reads and writes, while workers take chunks through every stage between.

Workers are at different stages at any moment, so entropy decoding, the device and image writing all overlap.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from itertools import groupby, islice
from typing import TYPE_CHECKING

from msdec.pipeline.decoding import Decode
from msdec.pipeline.executors.processes import CAN_FORK, forked
from msdec.pipeline.items import Item, Work, chunked

if TYPE_CHECKING:
    from msdec.api.decode import Decoder

CPU_CHUNK, DEVICE_CHUNK = 1 << 20, 1 << 23  # samples; a GPU needs larger batches to be busy
_ROOM = 1 << 26  # samples that may be in flight for each thread, which binds only for large pictures
_WARM_UP = 4  # chunks for each thread before a run counts as long


def run_chunks(
    work: Work, items: Iterable[Item], threads: int, weight: int, *, in_forks: Work | None = None
) -> Iterator[Item]:
    """The finished items, in order.

    Args:
        in_forks: `work` on one core. With it, a long run moves to as many processes as it has threads. Only a huge
            picture stays here, where `work` can spread it over the cores.
    """
    chunks = chunked(items, weight)
    if threads == 1:
        for chunk in chunks:
            yield from work(chunk)
    elif in_forks is None or not CAN_FORK:
        yield from _overlapped(work, chunks, threads)
    else:
        yield from _overlapped(work, islice(chunks, _WARM_UP * threads), threads)
        with ExitStack() as stack:
            remotely = None
            for is_huge, run in groupby(chunks, lambda chunk: _size(chunk) > _ROOM):
                remotely = remotely or stack.enter_context(forked(in_forks, threads))
                yield from _overlapped(work if is_huge else remotely, run, threads)


def _size(chunk: list[Item]) -> int:
    return sum(item.weight for item in chunk)


def _overlapped(work: Work, chunks: Iterable[list[Item]], threads: int) -> Iterator[Item]:
    """About two chunks for each thread are in flight, and fewer if they are oversized."""
    running: deque[tuple[Future[list[Item]], int]] = deque()
    pool = ThreadPoolExecutor(threads, thread_name_prefix="msdec-pipeline")
    try:
        for chunk in chunks:
            size = _size(chunk)
            while running and (len(running) > 2 * threads or size + sum(it for _, it in running) > _ROOM * threads):
                yield from running.popleft()[0].result()
            running.append((pool.submit(work, chunk), size))
        while running:
            yield from running.popleft()[0].result()
    finally:
        pool.shutdown(cancel_futures=True)


def decode_items(
    decode: Decode, decoder: "Decoder", items: Iterable[Item], threads: int, *, may_fork: bool = False
) -> Iterator[Item]:
    """`may_fork` is for a process of our own: a library's caller may hold locks that a fork would inherit."""
    work, on_cpu = partial(decode.convert, decoder=decoder, threads=threads), decoder.device.type == "cpu"
    in_forks = partial(work, threads=1) if may_fork and on_cpu else None
    return run_chunks(work, items, threads, CPU_CHUNK if on_cpu else DEVICE_CHUNK, in_forks=in_forks)
