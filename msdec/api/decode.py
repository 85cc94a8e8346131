"""`msdec.decode`, `msdec.Decoder` and `msdec.observe`."""

import os
from functools import partial
from typing import Any, TypeAlias, overload

import torch
from torch import Tensor

from msdec.engine.batching import Reconstructor
from msdec.engine.devices import find_device
from msdec.engine.options import Method
from msdec.engine.transfer import upload
from msdec.entropy.frame import Frame, read_frame
from msdec.errors import MsdecError, SettingsError
from msdec.format.header import quantiser_of
from msdec.format.limits import pixel_limit
from msdec.format.settings import choose, whole_number
from msdec.format.source import Source, blaming
from msdec.reconstruct.mosaic import stack_planes
from msdec.reconstruct.mrf_params import MrfParams
from msdec.reconstruct.observation import Observation
from msdec.reconstruct.solvers import Solvers
from msdec.threads import run_all, thread_count

Sources: TypeAlias = list[Any] | tuple[Source, ...]  # of `Source`; a list's type is invariant


class Decoder:
    """A method on a device, with its weights and kernels kept warm. One may be shared between threads.

    Args:
        method: "heuristic", "fast", "mrf" or "neural".
        device: Where to reconstruct, and to leave the pictures. By default CUDA, where there is one.
        weights: A file from `msdec train refiner`, for "neural".
        params: Constants for "mrf", or a file of them from `msdec train mrf`.
        demosaic: Turn Bayer frames into RGB. Other streams are not affected.
        max_pixels: Refuse a larger picture. By default 2²⁸.
        threads: How many cores to use. By default `MSDEC_THREADS`, or all that the process may run on.
        memory: Bytes of working memory for each CPU thread (128 MiB) or for a GPU (2 GiB). Larger pictures are tiled.
    """

    def __init__(
        self,
        method: str = "mrf",
        device: str | torch.device | None = None,
        *,
        weights: str | os.PathLike[str] | None = None,
        params: MrfParams | str | os.PathLike[str] | None = None,
        demosaic: bool = False,
        max_pixels: int | None = None,
        threads: int | None = None,
        memory: int | None = None,
    ) -> None:
        self._again = partial(Decoder, method, device, weights=weights, params=params, demosaic=demosaic)
        self._again = partial(self._again, max_pixels=max_pixels, threads=threads, memory=memory)
        self._max_pixels, self._threads = pixel_limit(max_pixels), threads
        thread_count(threads)
        if memory is not None:
            memory = whole_number(memory, range(1, 1 << 63), "memory")
        found = find_device(device)
        solvers = Solvers(choose(Method, method, "method"), found, weights, params)
        self._reconstruct = Reconstructor(solvers, found, memory, demosaic)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy for another process, such as a spawned `DataLoader` worker, sets itself up afresh."""
        return self._again, ()

    @property
    def device(self) -> torch.device:
        return self._reconstruct.device

    @overload
    def decode(self, source: Source, subimages: int | None = None, allow_partial: bool = False) -> Tensor: ...
    @overload
    def decode(self, source: Sources, subimages: int | None = None, allow_partial: bool = False) -> list[Tensor]: ...
    def decode(
        self, source: Source | Sources, subimages: int | None = None, allow_partial: bool = False
    ) -> Tensor | list[Tensor]:
        """As `msdec.decode`."""
        threads = thread_count(self._threads)
        if not isinstance(source, list | tuple):
            return self._reconstruct([self._read(source, subimages, allow_partial)], threads)[0]

        def read(item: tuple[int, Source]) -> Frame:
            try:
                return self._read(item[1], subimages, allow_partial)
            except MsdecError as error:
                raise error.about(f"item {item[0]}") from None
            except OSError as error:
                raise OSError(error.errno, f"item {item[0]}: {error.strerror}", error.filename) from None

        return self._reconstruct(run_all(read, list(enumerate(source)), threads), threads)

    __call__ = decode

    def _read(self, source: Source, subimages: int | None, allow_partial: bool) -> Frame:
        frame = read_frame(source, subimages, allow_partial, self._max_pixels)
        with blaming(source):
            self._reconstruct.solver(frame.header)
        return frame


@overload
def decode(
    source: Source,
    method: str = ...,
    device: str | torch.device | None = ...,
    subimages: int | None = ...,
    allow_partial: bool = ...,
    **options: Any,
) -> Tensor: ...
@overload
def decode(
    source: Sources,
    method: str = ...,
    device: str | torch.device | None = ...,
    subimages: int | None = ...,
    allow_partial: bool = ...,
    **options: Any,
) -> list[Tensor]: ...
def decode(
    source: Source | Sources,
    method: str = "mrf",
    device: str | torch.device | None = None,
    subimages: int | None = None,
    allow_partial: bool = False,
    **options: Any,
) -> Tensor | list[Tensor]:
    """Decode a stream to a uint8 C×H×W tensor on `device`, or a list of them to a list, batching equal shapes.

    Args:
        source: A path, bytes or a binary file; or a list of them.
        method: "heuristic", "fast", "mrf" or "neural".
        device: By default CUDA, where there is one.
        subimages: Use only the first so many. What follows them need not be there.
        allow_partial: For a cut or damaged stream, use the subimages before the fault.
        **options: Any keyword-only argument of `Decoder`.

    Raises:
        MsdecError: Its kind tells the fault, and its message names the file, and in a list the item's index.
    """
    return Decoder(method, device, **options).decode(source, subimages, allow_partial)


def observe(
    source: Source,
    device: str | torch.device | None = None,
    subimages: int | None = None,
    allow_partial: bool = False,
    *,
    max_pixels: int | None = None,
) -> Observation:
    """A stream's intervals, as a batch of one, for `mrf_energy` or a method of your own.

    A Bayer frame, whose sides must be even, becomes four half-size channels in reading order.
    """
    frame = read_frame(source, subimages, allow_partial, max_pixels)
    header, levels = frame.header, frame.levels
    if header.layout.is_bayer:
        if header.width % 2 or header.height % 2:
            raise SettingsError(
                f"the planes of a {header.width}×{header.height} mosaic differ in size, and do not stack"
            )
        levels = stack_planes(levels, header.block)
    return Observation.from_levels(upload([levels], find_device(device)), quantiser_of(header), header.subimages)
