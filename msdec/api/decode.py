"""`msdec.decode`, `msdec.Decoder` and `msdec.observe`."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeAlias, Unpack, overload

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from msdec.api.regions import ChooseRegion, Regions, one_for_each
from msdec.engine.devices import CPU, find_device
from msdec.engine.engine import Engine, engine_for
from msdec.engine.job import Job, prepare
from msdec.engine.module import device_of, snapshot_of
from msdec.engine.request import DecoderOptions, Region, Request, WeightsPaths, checked_region
from msdec.engine.stack import Stack
from msdec.engine.threads import spread, thread_count
from msdec.entropy.frame import read_frame
from msdec.errors import MsdecError, SettingsError
from msdec.format.chroma import places_on_canvas
from msdec.format.header import padded, quantiser_of
from msdec.format.limits import MAX_SIDE
from msdec.format.margin import plane_margins
from msdec.format.settings import Layout, whole_number
from msdec.format.source import Frame, Source, blaming
from msdec.reconstruct.mosaic import stack_planes
from msdec.reconstruct.mrf.params import MrfParams
from msdec.reconstruct.observation import Observation, without_margins

Sources: TypeAlias = list[Any] | tuple[Source, ...]  # of `Source`; a list's type is invariant


class Decoder:
    """A method on a device, with its weights and kernels kept warm. One may be shared between threads.

    Args:
        method: "heuristic", "fast", "mrf", "neural-lite" or "neural". Or a module from an `Observation` to pictures,
            which each call takes as it then is. Those of `msdec.nn` run on the kernels. Any other runs as it is, and
            is tiled only if it has a `reach`: how many pixels away the observation can change a result.
        device: Where to reconstruct, and to leave the pictures. By default where a module's parameters are, or else
            CUDA, where there is one.
        weights: A file from `msdec train refiner`, for "neural" or "neural-lite"; or a list of files, of which
            each stream takes the last that fits it. 4:2:0 takes grey weights.
        params: Constants for "mrf": an `MrfParams`, a file from `msdec train mrf`, or "paper" for the paper's prior.
        demosaic: Turn Bayer frames into RGB. Other streams are not affected.
        mode: "RGB" or "GRAY" gives every picture three channels or one, so that a mixed batch stacks. A Bayer frame is
            then demosaiced. By default each keeps its own.
        max_pixels: Refuse a larger picture. By default 2²⁸.
        threads: How many cores to use. By default `MSDEC_THREADS`, or all that the process may run on.
        memory: Bytes of working memory for each CPU thread (128 MiB) or for a GPU (2 GiB). Larger pictures are tiled.
    """

    def __init__(
        self,
        method: str | nn.Module = "mrf",
        device: str | torch.device | None = None,
        *,
        weights: WeightsPaths | None = None,
        params: MrfParams | str | os.PathLike[str] | None = None,
        demosaic: bool = False,
        mode: str | None = None,
        max_pixels: int | None = None,
        threads: int | None = None,
        memory: int | None = None,
    ) -> None:
        self._threads = thread_count(threads)
        self._module = method if isinstance(method, nn.Module) else None
        if isinstance(method, nn.Module):
            if weights is not None or params is not None:
                raise SettingsError("a module has its own constants, and takes no weights or params")
            device, method = device or device_of(method), "mrf"
        self._request = Request.checked(
            method, weights=weights, params=params, demosaic=demosaic, mode=mode, max_pixels=max_pixels, memory=memory
        )
        self._device_name = device
        self._found: dict[int, torch.device] = {}
        self._engine.catalogue.check(self._present_request())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_found": {}, "_request": replace(self._request, module=None)}

    def _present_request(self) -> Request:
        """Return the request, with any module as it now is."""
        if self._module is not None:
            self._request = replace(self._request, module=snapshot_of(self._module, self.device, self._request.module))
        return self._request

    @property
    def device(self) -> torch.device:
        """Where it decodes, and leaves the pictures."""
        process = os.getpid()
        if process not in self._found:  # another process looks for the device again, since it may have lost it
            self._found = {process: find_device(self._device_name)}
        return self._found[process]

    @property
    def _engine(self) -> Engine:
        return engine_for(self.device)

    @overload
    def decode(
        self, source: Source, subimages: int | None = None, allow_partial: bool = False, *, region: Region | None = None
    ) -> Tensor: ...
    @overload
    def decode(
        self, source: Sources, subimages: int | None = None, allow_partial: bool = False, *, region: Regions = None
    ) -> list[Tensor]: ...
    def decode(
        self,
        source: Source | Sources,
        subimages: int | None = None,
        allow_partial: bool = False,
        *,
        region: Regions = None,
    ) -> Tensor | list[Tensor]:
        """Decode a stream or a list of them, as `msdec.decode` does."""
        if torch.compiler.is_dynamo_compiling():
            return untraced(Decoder.decode)(self, source, subimages, allow_partial, region=region)
        jobs = self._prepared(source, subimages, allow_partial, region)
        self._engine.decode(jobs, self._threads)
        return pictures_of(jobs, source)

    def batch(
        self,
        streams: Sources,
        size: int | tuple[int, int] | None = None,
        *,
        region: Regions | ChooseRegion = None,
        dtype: torch.dtype = torch.uint8,
        subimages: int | None = None,
        allow_partial: bool = False,
    ) -> Tensor:
        """Decode a list of streams to one B×C×H×W tensor on the decoder's device, as a training step takes it.

            x = decoder.batch(streams, size=(224, 224), region=msdec.RandomRegion(), dtype=torch.float32)

        On a GPU it only queues the work, and does not wait for it. Checksums are verified before that. A forged `ans`
        payload that has right ones shows only when the GPU has run, and gives an `MsdecWarning` then.

        Args:
            size: Height and width, or one number for both. Each picture, or its region, is resized to that as by
                torchvision's `resized_crop`, with antialiasing. Without it, all must have one size.
            region: As for `decode`; or a function that is given each picture's height and width, and returns one.
            dtype: uint8, or a floating-point type, whose values go from 0 to 1.

        `subimages` and `allow_partial` are as for `decode`.
        """
        if torch.compiler.is_dynamo_compiling():
            options = {"dtype": dtype, "subimages": subimages, "allow_partial": allow_partial}
            return untraced(Decoder.batch)(self, streams, size, region=region, **options)
        if not isinstance(streams, list | tuple) or not streams:
            raise SettingsError("a batch takes a list of one stream or more")
        if not (isinstance(dtype, torch.dtype) and (dtype == torch.uint8 or dtype.is_floating_point)):
            raise SettingsError(f"dtype must be torch.uint8 or a floating-point type, not {dtype!r}")
        jobs = self._prepared(streams, subimages, allow_partial, None if callable(region) else region)
        if callable(region):  # in order and on this thread, so that a seed decides the draws
            for index, job in enumerate(jobs):
                with blaming_item(index), blaming(streams[index]):
                    _crop(job, region(job.header.height, job.header.width))
        stack = Stack(jobs, _checked_size(size), dtype)
        self._engine.decode(jobs, self._threads, into=stack)
        _raise_first_error(jobs, streams)
        return stack.result()

    def _prepared(
        self, source: Source | Sources, subimages: int | None, allow_partial: bool, region: Any = None
    ) -> list[Job]:
        request = self._present_request()
        if subimages is not None or allow_partial:
            request = replace(request, subimages=subimages, allow_partial=allow_partial)
        if not isinstance(source, list | tuple):
            return [_job_for(source, request, region)]
        regions = one_for_each(region, len(source))

        def prepare_item(index: int) -> Job:
            with blaming_item(index):
                return _job_for(source[index], request, regions[index])

        waits_for_files = not all(isinstance(it, bytes) for it in source)  # or threads would only contend for the GIL
        return spread(prepare_item, range(len(source)), self._threads if waits_for_files else 1)

    __call__ = decode


def untraced(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the function as `torch.compile` must call it: outside its graph, since streams are bytes and not tensors.

    As a decorator this would import the compiler into every program, which takes a second.
    """
    return torch.compiler.disable(function)


def _job_for(source: Source, request: Request, region: Region | None) -> Job:
    job = prepare(source, request)
    if region is not None:
        with blaming(source):
            _crop(job, region)
    return job


def _crop(job: Job, region: Region | None) -> None:
    if wanted := checked_region(region):
        job.crop(wanted)


def _checked_size(size: Any) -> tuple[int, int] | None:
    if size is None:
        return None
    sides = list(size) if isinstance(size, list | tuple) else [size, size]
    if len(sides) != 2:
        raise SettingsError(f"size is a height and a width, or one number for both, not {size!r}")
    height, width = (whole_number(side, range(1, MAX_SIDE + 1), "each side of size") for side in sides)
    return height, width


def pictures_of(jobs: list[Job], source: Source | Sources) -> Tensor | list[Tensor]:
    """Return a picture for a stream, or a list for a list. Raises the first job's error, if any has one."""
    if not isinstance(source, list | tuple):
        with blaming(source):
            return jobs[0].picture()
    _raise_first_error(jobs, source)
    return [job.picture() for job in jobs]


def _raise_first_error(jobs: list[Job], sources: Sources) -> None:
    for index, job in enumerate(jobs):
        if job.error:
            with blaming_item(index), blaming(sources[index]):
                raise job.error.detached()


@contextmanager
def blaming_item(index: int) -> Iterator[None]:
    try:
        yield
    except MsdecError as error:
        raise error.about(f"item {index}") from None
    except OSError as error:
        raise OSError(error.errno, f"item {index}: {error.strerror}", error.filename) from None


@overload
def decode(
    source: Source,
    method: str | nn.Module = ...,
    device: str | torch.device | None = ...,
    subimages: int | None = ...,
    allow_partial: bool = ...,
    *,
    region: Region | None = ...,
    **options: Unpack[DecoderOptions],
) -> Tensor: ...
@overload
def decode(
    source: Sources,
    method: str | nn.Module = ...,
    device: str | torch.device | None = ...,
    subimages: int | None = ...,
    allow_partial: bool = ...,
    *,
    region: Regions = ...,
    **options: Unpack[DecoderOptions],
) -> list[Tensor]: ...
def decode(
    source: Source | Sources,
    method: str | nn.Module = "mrf",
    device: str | torch.device | None = None,
    subimages: int | None = None,
    allow_partial: bool = False,
    *,
    region: Regions = None,
    **options: Unpack[DecoderOptions],
) -> Tensor | list[Tensor]:
    """Decode a stream to a uint8 C×H×W tensor on `device`, or a list of them to a list, in batches.

    Args:
        source: A path, bytes, a uint8 tensor of bytes or a binary file; or a list of them.
        method: "heuristic", "fast", "mrf", "neural-lite" or "neural"; or a module, as for `Decoder`.
        device: By default CUDA, where there is one.
        subimages: Use only this many subimages. The rest of the stream may be missing.
        allow_partial: If the stream is truncated or damaged, use its intact subimages.
        region: Decode only this part: top, left, height and width, as in torchvision. For a list of streams, it may
            be a list with one region for each.
        **options: Any keyword-only argument of `Decoder`.

    Raises:
        MsdecError: Its subclass says what is wrong. Its message names the file, or the item's index in a list.
    """
    if torch.compiler.is_dynamo_compiling():
        return untraced(decode)(source, method, device, subimages, allow_partial, region=region, **options)
    decoder: Any = Decoder(method, device, **options)  # mypy gives up on so many unions
    return decoder.decode(source, subimages, allow_partial, region=region)


def observe(
    source: Source | Sources,
    device: str | torch.device | None = None,
    subimages: int | None = None,
    allow_partial: bool = False,
    *,
    max_pixels: int | None = None,
) -> Observation:
    """Return the intervals of a stream, or of a list of them, as one batch for `msdec.nn` or `mrf_energy`.

    A list's streams must share their layout and settings, but not their size; see `Observation.cat`.
    A Bayer frame, whose sides must be even, becomes four half-size channels in reading order. A 4:2:0
    stream becomes a batch of three grey pictures, Y, Cb and Cr. The last two fill only the top left of their slots.
    """
    if torch.compiler.is_dynamo_compiling():
        return untraced(observe)(source, device, subimages, allow_partial, max_pixels=max_pixels)
    found = find_device(device)
    if not isinstance(source, list | tuple):
        return _observed(read_frame(source, subimages, allow_partial, max_pixels), found)

    def observe_item(index: int) -> Observation:
        with blaming_item(index):
            return _observed(read_frame(source[index], subimages, allow_partial, max_pixels), CPU)

    return Observation.cat(spread(observe_item, range(len(source)), thread_count())).to(found)


def _observed(frame: Frame, device: torch.device) -> Observation:
    header, levels = padded(frame.header), torch.from_numpy(frame.levels)[None].to(device)
    extents = None
    if header.layout is Layout.YCBCR420:
        places = places_on_canvas(header.height, header.width, header.block)
        margins = [(0, header.width - place.width, 0, header.height - place.height) for place in places]
        levels = torch.stack([F.pad(levels[0][it.slices], margin) for it, margin in zip(places, margins, strict=True)])
        sizes = [(place.height, place.width, header.subimages) for place in places]
        extents = torch.tensor(sizes, dtype=torch.int32, device=levels.device)
    if header.layout.is_bayer:
        if header.width % 2 or header.height % 2:
            raise SettingsError(
                f"the planes of a {frame.header.width}×{frame.header.height} mosaic differ in size, and do not stack"
            )
        levels = stack_planes(levels, header.block)
    seen = Observation.from_levels(levels, quantiser_of(header), header.subimages, header.layout, extents)
    if not any(frame.header.margin or ()):
        return seen
    own = plane_margins(frame.header.margin, header.layout)[: len(levels)]
    return without_margins(seen, own, levels.shape[2] - own[0][0], levels.shape[3] - own[0][1])
