"""`msdec.decode_archive`."""

import errno
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeAlias, Unpack

import torch
from torch import Tensor

from msdec.api.decode import Decoder
from msdec.engine.request import DecoderOptions, Region, checked_region
from msdec.engine.transfer import hand_over
from msdec.errors import MsdecError, MsdecWarning, printable
from msdec.files.inputs import Input, find_inputs, is_shard_name
from msdec.files.members import Member
from msdec.pipeline.decoding import Decode
from msdec.pipeline.executors.threads import Threads
from msdec.pipeline.executors.window import finished_items
from msdec.pipeline.items import Item
from msdec.pipeline.planning import plan_all

Paths: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
OnError: TypeAlias = Callable[[MsdecError], object] | None


def decode_archive(
    source: Paths,
    method: str = "mrf",
    device: str | torch.device | None = None,
    subimages: int | None = None,
    allow_partial: bool = False,
    *,
    on_error: OnError = None,
    region: Region | None = None,
    **options: Unpack[DecoderOptions],
) -> Iterator[tuple[str, Tensor]]:
    """Yield the name and the picture of every stream in a folder, tar or zip, or several, in order.

    It reads ahead, decodes on threads and batches, in bounded memory. Members that are not streams are skipped.
    Archives in a folder are read too.

    Args:
        source: Each may be a path, a glob, a brace pattern such as "shard-{000..099}.tar", or an fsspec URL.
        on_error: Called with the error of each bad member, which is then skipped; it may raise to end the iteration.
            By default each is an `MsdecWarning`.

    The other arguments are those of `decode`.
    """
    decoder = Decoder(method, device, **options)
    inputs, stage = existing_inputs(source), stage_for(decoder, subimages, allow_partial, region)
    members = (member for it in inputs for shard in it.shards() for member in members_of(shard))
    items = (item for _, item in plan_all(members, stage.inputs) if item.is_input)
    decoded = decoded_items(items, stage, decoder._threads)
    return ((str(item.name), item.result()) for item in decoded if is_sound(item, on_error))


def stage_for(decoder: Decoder, subimages: int | None, allow_partial: bool, region: Region | None) -> Decode:
    request = replace(decoder._request, subimages=subimages, allow_partial=allow_partial, region=checked_region(region))
    return Decode(request, devices=str(decoder.device))


def existing_inputs(source: Paths) -> list[Input]:
    inputs = find_inputs([source] if isinstance(source, str | os.PathLike) else source)
    for it in inputs:
        if not it.url and not it.path.exists():
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(it.path))
    return inputs


def members_of(shard: Input) -> Iterator[Member]:
    """Yield the members, skipping nested archives. Warn if the parent is an archive."""
    for member in shard.members():
        if member.is_fault or member.named or not is_shard_name(member.name):
            yield member
        elif not shard.is_folder:
            warn(f"skipped {member.origin}: an archive in an archive is not read")


def decoded_items(items: Iterable[Item[bytes]], stage: Decode, threads: int) -> Iterator[Item[Tensor]]:
    """Decode the items. Each picture is ready for the stream that is current in the thread that takes it."""
    for item in finished_items(Threads(threads), stage.to_jobs, stage.chunks(items)):
        yield item.then(lambda job: hand_over(job.picture(), job.ready))


def warn(message: str) -> None:
    warnings.warn(printable(message), MsdecWarning, stacklevel=4)


def is_sound(item: Item[Any], on_error: OnError) -> bool:
    """Say whether the item has no error, and report one that it has."""
    if item.error and on_error:
        on_error(item.error.about(item.origin))
    elif item.error:
        warn(f"skipped {item.origin}: {item.error}")
    return item.error is None
