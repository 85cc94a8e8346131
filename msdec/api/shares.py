"""Splitting a data set between its readers: the ranks of a job, and the workers of each."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from msdec.files.members import Member
from msdec.files.names import name_key, sample_of


class Reader(NamedTuple):
    """Worker number `worker` of `workers`, in process number `rank` of `ranks`."""

    rank: int
    ranks: int
    worker: int
    workers: int

    def part_of(self, count: int) -> range:
        """Return this worker's part of its rank's samples. It has the same length in every rank."""
        return range(count * self.worker // self.workers, count * (self.worker + 1) // self.workers)


@dataclass
class Share:
    """One reader's part of a data set.

    Attributes:
        shards: Each that it reads, with the span of that shard's samples that it takes, or None for all.
        divisor: If readers have shards in common, each takes the samples whose names leave its `remainder`.
    """

    shards: list[tuple[str, range | None]]
    remainder: int = 0
    divisor: int = 1

    def has(self, member: Member) -> bool:
        """Say whether the member is this reader's. That depends only on its name, so nothing is read."""
        if member.is_fault or self.divisor == 1:
            return True
        return name_key(sample_of(member.name)[0]) % self.divisor == self.remainder


def by_shards(shards: list[str], reader: Reader) -> Share:
    """Assign whole shards if there are enough, and otherwise a fraction of their samples."""
    remainder, divisor = 0, 1
    for index, count in (reader[:2], reader[2:]):
        if len(shards) >= count:
            shards = shards[index::count]
        else:
            remainder, divisor = remainder + divisor * index, divisor * count
    return Share([(shard, None) for shard in shards], remainder, divisor)


def by_counts(shards: list[str], counts: Mapping[str, int], start: int, length: int) -> Share:
    """Take `length` samples from `start` on, out of all the shards in a row. After the last, the first comes again."""

    def spans() -> Iterator[tuple[str, range]]:
        first, end = start, start + length
        while first < end and end > 0:
            for shard in shards:
                if span := range(max(first, 0), min(end, counts[shard])):
                    yield shard, span
                first, end = first - counts[shard], end - counts[shard]

    return Share(list(spans()))
