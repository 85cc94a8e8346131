"""Finding the member that kills its worker, so that a retry can leave it out and go on."""

from collections import Counter
from typing import Protocol

from msdec.errors import MsdecError
from msdec.pipeline.items import Chunk, R, T, Work

MOST_DEATHS = 2  # a first may be the machine's fault


class Ledger(Protocol):
    def begin(self, key: str) -> int: ...

    def end(self, key: str) -> None: ...


class Attempts:
    """The `Ledger` itself, which must outlive the workers."""

    def __init__(self) -> None:
        self._unfinished: Counter[str] = Counter()

    def begin(self, key: str) -> int:
        """Returns how many earlier attempts never ended."""
        self._unfinished[key] += 1
        return self._unfinished[key] - 1

    def end(self, key: str) -> None:
        self._unfinished.pop(key, None)


def guarded(work: Work[T, R], stage: str, chunk: Chunk[T], ledger: Ledger) -> Chunk[R]:
    """`work` of the chunk. If an earlier attempt died, of one item at a time, failing any that has killed before."""
    key = f"{stage} from {chunk[0].origin}"
    if ledger.begin(key) == 0:
        results = work(chunk)
        ledger.end(key)
        return results
    results = []
    for item in chunk:
        key = f"{stage} of {item.origin}"
        is_deadly = item.content is not None and ledger.begin(key) >= MOST_DEATHS
        if is_deadly:
            item.fail(MsdecError(f"it killed its worker {MOST_DEATHS} times, perhaps for lack of memory"))
        results += work([item])
        if not is_deadly:
            ledger.end(key)
    return results
