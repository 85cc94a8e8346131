"""`msdec.ArchiveDataset`, and a decoder for the `webdataset` library."""

import json
import random
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby, islice
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from msdec.api.archives import OnError, Paths, decoded_items, existing_inputs, is_sound, members_of, stage_for
from msdec.api.decode import Decoder
from msdec.engine.threads import thread_count
from msdec.errors import ArchiveError, MsdecWarning, UnreachableError, describe
from msdec.files.inputs import Input, input_at
from msdec.files.members import Member
from msdec.files.names import name_key, sample_of
from msdec.format.settings import whole_number
from msdec.format.source import read_payloads
from msdec.pipeline.items import Item
from msdec.pipeline.planning import plan

Group: TypeAlias = list[Item[Any]]  # what is yielded together: a sample's members, or a lone stream

_SHUFFLE_BUFFER = 1000


def _text(data: bytes) -> str:
    return data.decode(json.detect_encoding(data))


_LABEL_READERS: dict[str, Callable[[bytes], object]] = {
    "cls": lambda data: int(_text(data)),
    "json": json.loads,
    "txt": _text,
}


class ArchiveDataset(IterableDataset[Any]):
    """`decode_archive` for a `DataLoader`, whose workers yield each sample exactly once between them.

    With at least as many shards as workers, each worker takes whole ones. Otherwise all read every shard, and each
    decodes its share of the samples. The default device is the CPU, since forked workers cannot use CUDA.

    Args:
        source: As for `decode_archive`. A shard that cannot be opened or fetched raises `ArchiveError`.
        samples: Yield a dict for each WebDataset sample, in place of (name, picture). `__key__` has its name, and each
            member is under its extension: a stream as a picture, `cls` as an int, `json` and `txt` parsed, and any
            other as bytes. A sample with a bad member is skipped whole.
        decode: If false, streams stay bytes, verified, for the main process to pass to a `Decoder` as one list.
        shuffle: Shuffle the shards, and then the samples in a buffer of 1,000, or of this many.
        seed: With the epoch, decides the order; see `set_epoch`. Every rank must have the same.
        rank: Which of `world_size` processes this is. Their shares do not overlap, and may differ in length.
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
        seed: int = 0,
        rank: int = 0,
        world_size: int = 1,
        **options: Any,
    ) -> None:
        self._shards = [shard.location for it in existing_inputs(source) for shard in it.shards()]
        self._stage = stage_for(Decoder(method, device, **options), subimages, allow_partial)
        self._threads = options.get("threads")
        self._on_error = on_error
        self._yields_samples = samples
        self._decodes = decode
        self._buffer = _SHUFFLE_BUFFER if shuffle is True else whole_number(shuffle or 0, range(1 << 31), "shuffle")
        self._seed = seed
        self._world_size = whole_number(world_size, range(1, 1 << 31), "world_size")
        self._rank = whole_number(rank, range(world_size), "rank")
        self._epoch = torch.zeros((), dtype=torch.int64, device="cpu")
        if self._buffer:
            self._epoch.share_memory_()  # so that persistent workers see it change

    def set_epoch(self, epoch: int) -> None:
        """Call before each pass, as for a `DistributedSampler`, to get a new order."""
        self._epoch.fill_(epoch)

    def __iter__(self) -> Iterator[Any]:
        worker = get_worker_info()
        index, count = (worker.id, worker.num_workers) if worker else (0, 1)
        seed = f"{self._seed} {int(self._epoch)}"
        shards = random.Random(seed).sample(self._shards, len(self._shards)) if self._buffer else self._shards
        share = _Share(shards)
        share.divide(self._rank, self._world_size)
        share.divide(index, count)
        groups = self._groups(share)
        if self._buffer:
            groups = _shuffled(groups, self._buffer, random.Random(f"{seed} {self._rank} {index}"))
        if self._decodes:
            groups = self._decoded(groups, thread_count(self._threads or (1 if worker else None)))
        for group in groups:
            if all([is_sound(item, self._on_error) for item in group]):  # noqa: C419  # a list, to report every one
                yield _as_sample(group) if self._yields_samples else (group[0].name, group[0].content)

    def _groups(self, share: "_Share") -> Iterator[Group]:
        has_streams = False
        orphans: list[str] = []
        for shard in share.shards:
            for members in _samples_in(input_at(shard), minds_order=self._yields_samples):
                items = [self._ready(plan(member, self._stage.inputs)) for member in members if share.has(member)]
                for item in items:
                    if isinstance(item.error, UnreachableError):  # an epoch must not be short for that
                        raise item.error.about(item.origin)
                inputs = [item for item in items if item.is_input]
                has_streams |= bool(inputs)
                if self._yields_samples and not inputs and any(_is_label(str(item.name)) for item in items):
                    orphans.append(items[0].origin)
                    del orphans[1:]
                if inputs:
                    yield from [items] if self._yields_samples else ([item] for item in inputs)
        if orphans:
            advice = (
                "a sample's members must share their folder and stem, and be adjacent, as `tar --sort=name` has them"
            )
            warnings.warn(
                f"left out {orphans[0]}, and any like it: it has no stream; {advice}", MsdecWarning, stacklevel=2
            )
        if share.shards and not (has_streams or share.has_left_a_stream):
            warnings.warn(f"found no .msh stream in {_listed(share.shards)}", MsdecWarning, stacklevel=2)

    def _ready(self, item: Item[bytes]) -> Item[Any]:
        """Check what no later stage will."""
        request = self._stage.request
        with item.isolated():
            if item.content is not None and not self._decodes:
                read_payloads(item.content, request.subimages, request.allow_partial, request.max_pixels)
            if item.verbatim is not None and self._yields_samples:
                _label(item)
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


class _Share:
    """One reader's part of a data set: whole shards where there are enough, and otherwise some of their samples."""

    def __init__(self, shards: list[str]) -> None:
        self.shards = shards
        self.has_left_a_stream = False
        self._remainder = 0
        self._divisor = 1

    def divide(self, index: int, count: int) -> None:
        if len(self.shards) >= count:
            self.shards = self.shards[index::count]
        else:
            self._remainder += self._divisor * index
            self._divisor *= count

    def has(self, member: Member) -> bool:
        """Say whether the member is this reader's. Samples are dealt by name, which needs no reading."""
        if (
            member.is_fault
            or self._divisor == 1
            or name_key(sample_of(member.name)[0]) % self._divisor == self._remainder
        ):
            return True
        self.has_left_a_stream |= member.name.lower().endswith(".msh")
        return False


def _samples_in(shard: Input, minds_order: bool) -> Iterator[Iterator[Member]]:
    """Yield runs of members with one sample's name. An extension that comes again begins another sample."""
    current, extensions, number = None, set[str](), 0
    earlier: set[int] = set()
    has_warned = not minds_order

    def sample_number(member: Member) -> int:
        nonlocal current, extensions, number, has_warned
        name, extension = sample_of(member.name)
        if name != current or extension in extensions:
            current, extensions, number = name, set(), number + 1
            if not has_warned and name_key(name) in earlier:
                has_warned = True
                message = f"{member.origin}: its sample's name has come before, so it is taken as another sample"
                warnings.warn(message, MsdecWarning, stacklevel=2)
            if not has_warned:
                earlier.add(name_key(name))
        extensions.add(extension)
        return number

    return (members for _, members in groupby(members_of(shard), sample_number))


def _is_label(name: str) -> bool:
    return name.rpartition(".")[2].lower() in _LABEL_READERS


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


def _label(item: Item[Any]) -> object:
    assert item.verbatim is not None
    kind = str(item.name).rpartition(".")[2].lower()
    try:
        return _LABEL_READERS.get(kind, bytes)(item.verbatim)
    except (ValueError, RecursionError) as error:
        raise ArchiveError(f"not a valid .{kind} member: {describe(error)}") from None


def _as_sample(group: Group) -> dict[str, Any]:
    members = {sample_of(str(item.name))[1]: item.content if item.is_input else _label(item) for item in group}
    return {"__key__": sample_of(str(group[0].name))[0], **members}


class WebDatasetDecoder:
    """For the `decode` of a `webdataset` pipeline: turns each `.msh` member into a picture.

    Takes the arguments of `Decoder`. The default is one thread on the CPU, as suits a `DataLoader` worker.
    """

    def __init__(self, method: str = "mrf", device: str | torch.device = "cpu", **options: Any) -> None:
        options.setdefault("threads", 1)
        self._decoder = Decoder(method, device, **options)

    def __call__(self, key: str, data: bytes) -> Tensor | None:
        """Decode a `.msh` member. For any other, return None, which leaves it to the next decoder."""
        return self._decoder.decode(data) if key.rpartition(".")[2].lower() == "msh" else None
