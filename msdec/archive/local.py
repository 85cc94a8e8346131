"""The local engine: the caller's thread reads and writes, while workers take chunks through every stage between.

Workers are at different stages at any moment, so entropy decoding, the device and image writing all overlap.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING

from msdec.archive.decoding import Decode
from msdec.archive.items import Item, chunked

if TYPE_CHECKING:
    from msdec.decoder.decode import Decoder

CPU_CHUNK, DEVICE_CHUNK = 1 << 20, 1 << 23  # samples; a GPU needs larger batches to be busy
_ROOM = 16  # chunks' worth of pixels that may be in flight for each thread, which binds only for huge pictures


def run_chunks(
    work: Callable[[list[Item]], list[Item]], items: Iterable[Item], threads: int, weight: int
) -> Iterator[Item]:
    """The finished items, in order. About two chunks for each thread are in flight, and fewer if they are oversized."""
    chunks = chunked(items, weight)
    if threads == 1:
        for chunk in chunks:
            yield from work(chunk)
        return
    running: deque[tuple[Future[list[Item]], int]] = deque()
    pool = ThreadPoolExecutor(threads, thread_name_prefix="msdec-pipeline")
    try:
        for chunk in chunks:
            size = sum(item.weight for item in chunk)
            while running and (
                len(running) > 2 * threads or size + sum(it for _, it in running) > _ROOM * weight * threads
            ):
                yield from running.popleft()[0].result()
            running.append((pool.submit(work, chunk), size))
        while running:
            yield from running.popleft()[0].result()
    finally:
        pool.shutdown(cancel_futures=True)


def decode_items(decode: Decode, decoder: "Decoder", items: Iterable[Item], threads: int) -> Iterator[Item]:
    weight = CPU_CHUNK if decoder.device.type == "cpu" else DEVICE_CHUNK
    return run_chunks(lambda chunk: decode.convert(chunk, decoder, threads), items, threads, weight)
