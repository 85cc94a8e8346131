"""`msdec.decode_archive`."""

import errno
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import torch
from torch import Tensor

from msdec.api.decode import Decoder
from msdec.errors import MsdecError, MsdecWarning
from msdec.files.members import Input, Member
from msdec.pipeline.decoding import Decode
from msdec.pipeline.executors.threads import decode_items
from msdec.pipeline.items import plan
from msdec.threads import thread_count

Paths: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
OnError: TypeAlias = Callable[[MsdecError], object] | None


def existing_paths(source: Paths) -> list[Path]:
    paths = [Path(source)] if isinstance(source, str | os.PathLike) else [Path(it) for it in source]
    for path in paths:
        if not path.exists():
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    return paths


def decode_archive(
    source: Paths,
    method: str = "mrf",
    device: str | torch.device | None = None,
    subimages: int | None = None,
    allow_partial: bool = False,
    *,
    on_error: OnError = None,
    **options: Any,
) -> Iterator[tuple[str, Tensor]]:
    """Yield the name and the picture of every stream in a folder, tar or zip, or several, in order.

    It reads ahead, decodes on threads and batches, in bounded memory. Members that are not streams are passed over.

    Args:
        on_error: Called with the error of each bad member, which is then skipped; it may raise to end the iteration.
            By default each is an `MsdecWarning`.

    The other arguments are those of `decode`.
    """
    decoder, paths = Decoder(method, device, **options), existing_paths(source)
    members = (member for path in paths for member in Input(path).members())
    decode = Decode(None, subimages, allow_partial, decoder._max_pixels)
    return decoded_members(members, decode, decoder, thread_count(decoder._threads), on_error)


def decoded_members(
    members: Iterable[Member], decode: Decode, decoder: Decoder, threads: int, on_error: OnError
) -> Iterator[tuple[str, Tensor]]:
    items = (plan(member, decode) for member in members)
    for item in decode_items(decode, decoder, (item for item in items if item.is_input), threads):
        if item.error is None:
            assert item.name is not None
            yield item.name, item.content
        elif on_error:
            on_error(item.error.about(item.origin))
        else:
            warnings.warn(f"skipped {item.origin}: {item.error}", MsdecWarning, stacklevel=2)
