"""`msdec.ArchiveDataset`, and a decoder for the `webdataset` library."""

import random
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import groupby, islice
from typing import Any, Unpack

import torch
from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from msdec.api.archives import OnError, Paths, decoded_items, existing_inputs, is_sound, members_of, stage_for, warn
from msdec.api.decode import Decoder
from msdec.api.epochs import Epochs
from msdec.api.samples import Group, as_sample, is_label, minding_order, parsed_label
from msdec.api.shares import Reader, Share, by_counts, by_shards
from msdec.engine.request import DecoderOptions, Region
from msdec.engine.threads import thread_count
from msdec.errors import ArchiveError, SettingsError, UnreachableError
from msdec.files.inputs import input_at
from msdec.files.members import Member, in_samples
from msdec.format.settings import whole_number
from msdec.format.source import read_payloads
from msdec.pipeline.items import Item
from msdec.pipeline.labels import classes_beside
from msdec.pipeline.planning import plan_all

_SHUFFLE_BUFFER = 1000


class _Unsaid(int):
    """A default that can be told from the same number when a caller gives it."""


class ArchiveDataset(IterableDataset[Any]):
    """`decode_archive` for a `DataLoader`, whose workers yield each sample exactly once between them.

    With at least as many shards as workers, each worker takes whole ones. Otherwise all read every shard, and each
    decodes its share of the samples. The default device is the CPU, since forked workers cannot use CUDA.

    Args:
        source: As for `decode_archive`. A shard that cannot be opened or fetched raises `ArchiveError`, and so does
            an epoch that has no valid sample.
        samples: Yield a dict for each WebDataset sample, in place of (name, picture). `__key__` has its name, and each
            member is under its extension: a stream as a picture, `cls` as an int, `json` and `txt` parsed, and any
            other as bytes. A sample with a bad member is skipped whole.
        decode: If false, streams stay bytes, verified, for the main process to pass to a `Decoder` as one list.
        shuffle: Shuffle the shards, and then the samples in a buffer of 1,000, or of this many.
        reshuffle: Shuffle again in every pass, with no call of `set_epoch`, following torch's seed. Each rank and
            worker keeps its share of the samples.
        seed: With the epoch, decides the order; see `set_epoch`. Every rank must have the same.
        rank: Which of `world_size` processes this is. Their shares do not overlap, and may differ in length.
        equal_shares: Give every rank as many samples, and batches, as DDP needs. True first reads the shards once to
            count them; fewer than `world_size` samples then come twice. A number is each rank's samples in an epoch:
            nothing is counted, and a rank cuts its share short or repeats it. A bad sample is made up for by another.
            With either, the data set has a `len`: that of one rank's epoch.
        transform: Is given each picture, in the worker, and returns what to yield in its place.
    """

    def __init__(
        self,
        source: Paths,
        method: str = "mrf",
        device: str | torch.device = "cpu",
        subimages: int | None = None,
        allow_partial: bool = False,
        *,
        on_error: OnError = None,
        samples: bool = False,
        decode: bool = True,
        shuffle: bool | int = False,
        reshuffle: bool = False,
        seed: int = 0,
        rank: int = _Unsaid(0),
        world_size: int = _Unsaid(1),
        equal_shares: bool | int = False,
        transform: Callable[[Tensor], Any] | None = None,
        region: Region | None = None,
        **options: Unpack[DecoderOptions],
    ) -> None:
        if not decode and (transform or region is not None):
            raise SettingsError("with decode=False there is no picture for a transform or a region; use a Decoder")
        self._transform = transform
        self._shards = [shard.location for it in existing_inputs(source) for shard in it.shards()]
        self._stage = stage_for(Decoder(method, device, **options), subimages, allow_partial, region)
        self._threads = options.get("threads")
        self._on_error = on_error
        self._yields_samples = samples
        self._decodes = decode
        shuffle = shuffle or bool(reshuffle)
        self._buffer = _SHUFFLE_BUFFER if shuffle is True else whole_number(shuffle or 0, range(1 << 31), "shuffle")
        self._seed = seed
        self._world_size = whole_number(world_size, range(1, 1 << 31), "world_size")
        self._rank = whole_number(rank, range(world_size), "rank")
        self._knows_its_rank = not isinstance(world_size, _Unsaid)
        self._check_rank()
        self._counts: dict[str, int] | None = None
        self._per_rank: int | None = None
        if equal_shares is True:
            self._counts = {it: self._count(it) for it in set(self._shards)}
            self._per_rank = -(-sum(self._counts[it] for it in self._shards) // world_size)
        elif equal_shares is not False:
            self._per_rank = whole_number(equal_shares, range(1, 1 << 63), "equal_shares")
        self._epochs = Epochs(bool(self._buffer), bool(reshuffle))

    @cached_property
    def classes(self) -> list[str] | None:
        """The names of the classes, by their numbers, from the list that `--labels` wrote. None if there is none."""
        return classes_beside(input_at(self._shards[0]))

    def __len__(self) -> int:
        if self._per_rank is None:
            raise TypeError("this ArchiveDataset has not counted its samples; equal_shares=True gives it a length")
        return self._per_rank

    def __bool__(self) -> bool:
        return True  # or Python would ask for the length

    def __getstate__(self) -> dict[str, Any]:
        self._check_rank()  # a spawned worker is in no process group, and could not tell
        return vars(self)

    def _check_rank(self) -> None:
        dist = torch.distributed
        if not self._knows_its_rank and dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1:
            self._knows_its_rank = True
            warn(
                f"each of the {dist.get_world_size()} processes will read every sample; give ArchiveDataset "
                "rank=dist.get_rank() and world_size=dist.get_world_size(), or world_size=1 if that is meant"
            )

    def set_epoch(self, epoch: int) -> None:
        """Call before each pass, as for a `DistributedSampler`, to reassign the shards and get a new order."""
        self._epochs.set(epoch)

    def __iter__(self) -> Iterator[Any]:
        self._check_rank()
        worker = get_worker_info()
        reader = Reader(self._rank, self._world_size, *((worker.id, worker.num_workers) if worker else (0, 1)))
        seed, turn = f"{self._seed} {self._epochs.number}", self._epochs.begin_pass()
        shards = random.Random(seed).sample(self._shards, len(self._shards)) if self._buffer else self._shards
        order = random.Random(f"{seed} {reader.rank} {reader.worker}" + (f" {turn}" if turn else ""))
        part = reader.part_of(self._per_rank or 0)
        if self._counts is None:
            own = by_shards(shards, reader)
        else:
            own = by_counts(shards, self._counts, reader.rank * len(self) + part.start, len(part))
        if turn:  # see Note [Reshuffling without agreement]
            order.shuffle(own.shards)
        whole = Share([(it, None) for it in shards])
        if self._per_rank is None:
            return self._once(own, whole, order)
        if self._counts is None and self._buffer:
            own = self._started_later(own, (self._epochs.number + turn) * len(part))
        return islice(self._without_end(own, whole, order), len(part))

    def _count(self, shard: str, share: Share | None = None, most: int | None = None) -> int:
        """Count a shard's samples, or those of them that are in a share."""
        return sum(1 for _ in self._groups(replace(share or Share([]), shards=[(shard, range(most or sys.maxsize))])))

    def _started_later(self, share: Share, skipped: int) -> Share:
        """Begin within the first shard, and take its start last. A short epoch would never reach a long shard's end."""
        skipped %= sys.maxsize - 1
        if not (skipped and share.shards):
            return share
        (first, _), *others = share.shards
        skipped %= self._count(first, share, skipped + 1) or 1
        return replace(share, shards=[(first, range(skipped, sys.maxsize)), *others, (first, range(skipped))])

    def _once(self, own: Share, whole: Share, order: random.Random) -> Iterator[Any]:
        """Yield a share. If it has no valid sample, raise unless another reader's has one."""
        is_empty = True
        for result in self._results(own, order):
            is_empty = False
            yield result
        if is_empty:
            self._expect_a_sound_sample(whole)

    def _without_end(self, own: Share, whole: Share, order: random.Random) -> Iterator[Any]:
        """Yield a share again and again; or if it has no valid sample, the whole data set."""
        for share in (own, whole):
            has_results = True
            while has_results:
                has_results = False
                for result in self._results(share, order):
                    has_results = True
                    yield result
        self._expect_a_sound_sample(whole)

    def _expect_a_sound_sample(self, whole: Share) -> None:
        first_fault = None
        for group in self._checked_groups(whole, None):
            faults = [item.error.about(item.origin) for item in group if item.error]
            if not faults:
                return
            first_fault = first_fault or faults[0]
        reason = f"the first error is {first_fault}" if first_fault else "there is no .msh stream"
        raise ArchiveError(f"found no valid sample in {_listed(self._shards)}; {reason}")

    def _results(self, share: Share, order: random.Random) -> Iterator[Any]:
        for group in self._checked_groups(share, order if self._buffer else None):
            if all([is_sound(item, self._on_error) for item in group]):  # noqa: C419  # a list, to report every one
                for item in group:
                    if self._transform and item.is_input:
                        item.content = self._transform(item.result())
                yield as_sample(group) if self._yields_samples else (group[0].name, group[0].content)

    def _checked_groups(self, share: Share, order: random.Random | None) -> Iterable[Group]:
        groups: Iterable[Group] = ([self._ready(item) for item in group] for group in self._groups(share))
        if order:
            groups = _shuffled(groups, self._buffer, order)
        if self._decodes:
            groups = self._decoded(groups, thread_count(self._threads or (1 if get_worker_info() else None)))
        return groups

    def _groups(self, share: Share) -> Iterator[Group]:
        has_streams, orphans = False, list[str]()

        def is_own(member: Member) -> bool:
            nonlocal has_streams
            has_streams |= member.name.lower().endswith(".msh")  # if only for another reader
            return share.has(member)

        for shard, span in share.shards:
            members = in_samples(members_of(input_at(shard)))
            members = filter(is_own, minding_order(members) if self._yields_samples else members)
            for group in islice(
                self._grouped(members, orphans), *([None] if span is None else (span.start, span.stop))
            ):
                has_streams = True
                yield group
        if orphans:
            advice = (
                "a sample's members must share their folder and stem, and be adjacent, as `tar --sort=name` has them"
            )
            warn(f"left out {orphans[0]}, and any like it: it has no stream; {advice}")
        if share.shards and not has_streams:
            warn(f"found no .msh stream in {_listed([shard for shard, _ in share.shards])}")

    def _grouped(self, members: Iterable[Member], orphans: list[str]) -> Iterator[Group]:
        """Read one shard's members. The first label that has no stream is added to `orphans`."""
        for _, sample in groupby(plan_all(members, self._stage.inputs), lambda it: it[0].sample):
            items = [item for _, item in sample]
            for item in items:
                if isinstance(item.error, UnreachableError):  # an epoch must not be short for that
                    raise item.error.about(item.origin)
            if inputs := [item for item in items if item.is_input]:
                yield from [items] if self._yields_samples else ([item] for item in inputs)
            elif self._yields_samples and not orphans and any(is_label(str(item.name)) for item in items):
                orphans.append(items[0].origin)

    def _ready(self, item: Item[bytes]) -> Item[Any]:
        """Check what no later stage will."""
        request = self._stage.request
        with item.isolated():
            if item.content is not None and not self._decodes:
                read_payloads(item.content, request.subimages, request.allow_partial, request.max_pixels)
            if item.verbatim is not None and self._yields_samples:
                parsed_label(item)
        return item

    def _decoded(self, groups: Iterable[Group], threads: int) -> Iterator[Group]:
        sizes: deque[int] = deque()

        def flattened() -> Iterator[Item[bytes]]:
            for group in groups:
                sizes.append(len(group))
                yield from group

        items = decoded_items(flattened(), self._stage, threads)
        for first in items:
            yield [first, *islice(items, sizes.popleft() - 1)]


def _listed(shards: list[str]) -> str:
    return input_at(shards[0]).label + (f" or {len(shards) - 1} more" if len(shards) > 1 else "")


def _shuffled(groups: Iterable[Group], size: int, order: random.Random) -> Iterator[Group]:
    buffer: list[Group] = []
    for group in groups:
        if len(buffer) < size:
            buffer.append(group)
            continue
        place = order.randrange(size)
        yield buffer[place]
        buffer[place] = group
    order.shuffle(buffer)
    yield from buffer


class WebDatasetDecoder:
    """For the `decode` of a `webdataset` pipeline: turns each `.msh` member into a picture.

    Takes the arguments of `Decoder`. The default is one thread on the CPU, as suits a `DataLoader` worker.
    """

    def __init__(
        self, method: str = "mrf", device: str | torch.device = "cpu", **options: Unpack[DecoderOptions]
    ) -> None:
        options.setdefault("threads", 1)
        self._decoder = Decoder(method, device, **options)

    def __call__(self, key: str, data: bytes) -> Tensor | None:
        """Decode a `.msh` member. For any other, return None, which leaves it to the next decoder."""
        return self._decoder.decode(data) if key.rpartition(".")[2].lower() == "msh" else None
