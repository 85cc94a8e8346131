"""Running chunks ahead of the caller, a bounded number at a time and in order, with retries after a crash."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, wait
from contextlib import closing
from typing import TypeVar

from msdec.errors import MsdecError
from msdec.pipeline.executors import C, Executor, R, WorkerDiedError
from msdec.pipeline.items import Chunk, Item, share_of_room

T = TypeVar("T")

MOST_DEATHS = 2  # of a member that is tried alone; a first may be the machine's fault


def in_order(
    executor: Executor, work: Callable[[C, int], R], chunks: Iterable[C], room: Callable[[C], float] = lambda _: 0
) -> Generator[tuple[C, Future[R]], None, None]:
    """Yield each chunk with its future, keeping about two for each worker started.

    Args:
        room: How much of one worker's allowance of memory a chunk takes. Large chunks are fewer in flight.
    """
    started: deque[tuple[C, Future[R], float]] = deque()
    try:
        for chunk in chunks:
            share = room(chunk)
            while started and (
                len(started) > 2 * executor.width or share + sum(it[2] for it in started) > executor.width
            ):
                yield started.popleft()[:2]
            started.append((chunk, executor.submit(work, chunk), share))
            if started[0][1].done():  # only one, or the workers would run dry behind a slow caller
                yield started.popleft()[:2]
        while started:
            yield started.popleft()[:2]
    finally:
        wait([future for _, future, _ in started if not future.cancel()])


def finished_items(
    executor: Executor,
    work: Callable[[Chunk[bytes], int], Chunk[T]],
    chunks: Iterable[Chunk[bytes]],
    room: Callable[[Chunk[bytes]], float] = share_of_room,
    retries: int = MOST_DEATHS,
) -> Generator[Item[T], None, None]:
    """Yield the items after `work`, in order. After a crash, retry them singly, and fail any that crashes twice."""
    with closing(in_order(executor, work, chunks, room)) as results:
        for chunk, future in results:
            if not isinstance(future.exception(), WorkerDiedError):
                yield from future.result()
            elif retries:
                yield from finished_items(executor, work, ([item] for item in chunk), room, retries - 1)
            else:
                chunk[0].fail(MsdecError(f"it killed its worker {MOST_DEATHS} times, perhaps for lack of memory"))
                yield chunk[0].then(lambda _: None)
