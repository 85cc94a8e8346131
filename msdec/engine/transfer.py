"""Moving bytes between the host and a device.

Note [Buffer lifetimes on CUDA]
-------------------------------
Copies run on streams of their own, one for each direction, so that they overlap the solving of other batches. Three
things keep that safe. The stream that reads a buffer waits for an event of the stream that wrote it. `record_stream`
stops the allocator from reusing a device buffer until the other stream is done with it. And torch's pinned allocator
holds a host buffer back until the asynchronous copies that use it have finished.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

_ALIGNMENT = 256  # bytes, for each array in an upload


class Event(Protocol):
    def synchronize(self) -> None: ...

    def wait(self, stream: Any) -> None: ...


class Download(NamedTuple):
    """Bytes on the host, which may still be on their way."""

    buffer: Tensor
    arrival: Event | None = None

    def wait(self) -> np.ndarray:
        if self.arrival:
            self.arrival.synchronize()
        return self.buffer.numpy()


class Link(Protocol):
    """The way to a device. Work is queued on the calling thread's current stream."""

    def staging_buffer(self, size: int) -> Tensor: ...

    def upload(self, staged: Tensor) -> Tensor: ...

    def download(self, tensor: Tensor) -> Download: ...

    def mark(self) -> Event | None:
        """Return an event after all the work queued so far, if the device works on its own."""


class PlainLink:
    """For any device but CUDA: each copy is over when its call returns."""

    def __init__(self, device: torch.device) -> None:
        self._device = device

    def staging_buffer(self, size: int) -> Tensor:
        return torch.from_numpy(np.empty(size, np.uint8))

    def upload(self, staged: Tensor) -> Tensor:
        return staged.to(self._device)

    def download(self, tensor: Tensor) -> Download:
        return Download(tensor.cpu())

    def mark(self) -> None:
        return None


class CudaLink:
    """See Note [Buffer lifetimes on CUDA].

    Its device is made the current one for each call. Pinning memory, and leaving `torch.cuda.stream`, would otherwise
    open a context on GPU 0.
    """

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._up = torch.cuda.Stream(device)
        self._down = torch.cuda.Stream(device)

    def staging_buffer(self, size: int) -> Tensor:
        with torch.cuda.device(self._device):
            return torch.empty(size, dtype=torch.uint8, device="cpu", pin_memory=True)

    def upload(self, staged: Tensor) -> Tensor:
        solving = torch.cuda.current_stream(self._device)
        with torch.cuda.device(self._device), torch.cuda.stream(self._up):
            uploaded = staged.to(self._device, non_blocking=True)
        solving.wait_event(self._up.record_event())
        uploaded.record_stream(solving)
        return uploaded

    def download(self, tensor: Tensor) -> Download:
        buffer = self.staging_buffer(tensor.numel())
        self._down.wait_event(self.mark())
        with torch.cuda.device(self._device), torch.cuda.stream(self._down):
            buffer.copy_(tensor, non_blocking=True)
        tensor.record_stream(self._down)
        return Download(buffer, self._down.record_event(_sleeping_event()))

    def mark(self) -> torch.cuda.Event:
        return torch.cuda.current_stream(self._device).record_event(_sleeping_event())


def _sleeping_event() -> torch.cuda.Event:
    """Make a CUDA event that blocks instead of spinning, which would waste one of the host's cores."""
    return torch.cuda.Event(blocking=True)


def link_to(device: torch.device) -> Link:
    return CudaLink(device) if device.type == "cuda" else PlainLink(device)


def upload_with(link: Link, tables: Sequence[np.ndarray], shape: tuple[int, ...]) -> "Upload":
    """Stage an upload of int32 `tables`, and of a uint8 array of `shape` that the caller fills in."""
    starts = np.cumsum([0, *(table.nbytes + -table.nbytes % _ALIGNMENT for table in tables)]).tolist()
    staged = link.staging_buffer(starts[-1] + math.prod(shape))
    host = staged.numpy()
    for table, start in zip(tables, starts, strict=False):
        host[start : start + table.nbytes] = table.reshape(-1).view(np.uint8)
    return Upload(link, staged, host[starts[-1] :].reshape(shape), list(zip(starts, tables, strict=False)))


class Upload(NamedTuple):
    """Several arrays that go to the device in one copy."""

    link: Link
    staged: Tensor
    body: np.ndarray
    tables: list[tuple[int, np.ndarray]]

    def send(self) -> list[Tensor]:
        """Return the tables and then the body, on the device."""
        sent = self.link.upload(self.staged)
        tables = [sent[start : start + it.nbytes].view(torch.int32).view(it.shape) for start, it in self.tables]
        return [*tables, sent[len(sent) - self.body.size :].view(self.body.shape)]


def hand_over(pixels: Tensor, ready: Event | None) -> Tensor:
    """Make a picture from another thread safe to use on this thread's current stream."""
    if ready is not None:
        stream = torch.cuda.current_stream(pixels.device)
        ready.wait(stream)
        pixels.record_stream(stream)
    return pixels
