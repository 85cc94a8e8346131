"""`msdec.ArchiveDataset`."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from msdec.api.archives import OnError, Paths, decoded_members, existing_paths
from msdec.api.decode import Decoder
from msdec.files.members import Input, Member
from msdec.files.sinks import name_key
from msdec.pipeline.decoding import Decode
from msdec.threads import thread_count


class ArchiveDataset(IterableDataset[tuple[str, Tensor]]):
    """`decode_archive` for a `DataLoader`, whose workers yield each sample exactly once between them.

    With at least as many sources as workers, each worker takes whole ones. Otherwise all read every source, and each
    decodes its share of the members. The default device is the CPU, since forked workers cannot use CUDA.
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
        **options: Any,
    ) -> None:
        self._paths, self._decoder, self._on_error = (
            existing_paths(source),
            Decoder(method, device, **options),
            on_error,
        )
        self._decode = Decode(None, subimages, allow_partial, self._decoder._max_pixels)

    def __iter__(self) -> Iterator[tuple[str, Tensor]]:
        worker = get_worker_info()
        index, count = (worker.id, worker.num_workers) if worker else (0, 1)
        by_source = len(self._paths) >= count
        paths = self._paths[index::count] if by_source else self._paths
        members = (member for path in paths for member in Input(path).members())
        threads = thread_count(self._decoder._threads or (1 if worker else None))
        share = members if by_source else _share(members, index, count)
        return decoded_members(share, self._decode, self._decoder, threads, self._on_error)


def _share(members: Iterator[Member], index: int, count: int) -> Iterator[Member]:
    """Deal by name. Dealing in turn would give one worker every stream and another every label."""
    return (member for member in members if name_key(member.name) % count == index)
