"""A picture on its way through an engine. Never imports torch."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from msdec.engine.request import Request
from msdec.errors import MsdecError, NoMemoryError, SettingsError
from msdec.format.header import Header
from msdec.format.rectangle import Rectangle
from msdec.format.source import Frame, Source, blaming, read_payloads

if TYPE_CHECKING:
    from torch import Tensor

    from msdec.engine.transfer import Event
    from msdec.kernels.payloads import Decoded
    from msdec.reconstruct.solvers import Solver


@dataclass(eq=False)
class Job:
    """A verified stream and its request. The engine sets either its `pixels` or its `error`.

    Attributes:
        region: The part of the picture that is wanted, if not all is.
        on_device: While the device holds its levels: their batch, and its first stripe in that.
        pixels: uint8 of shape (C, H, W), which its tiles fill in.
        ready: On CUDA, when `pixels` will be complete. Only another stream than the caller's needs it; see `hand_over`.
        hint: Something to tell the user once, however many jobs have it.
    """

    frame: Frame
    request: Request
    region: Rectangle | None = None
    on_device: "tuple[Decoded, int] | None" = None
    pixels: "Tensor | None" = None
    ready: "Event | None" = None
    error: MsdecError | None = None
    hint: str | None = None

    if TYPE_CHECKING:  # the engine sets these first
        solver: Solver = ...  # type: ignore[assignment]
        memory: int = 0

    @property
    def header(self) -> Header:
        return self.frame.header

    @cached_property
    def area(self) -> Rectangle:
        """The pixels that are wanted, counted from the corner of the margin."""
        header = self.frame.header
        wanted = self.region or Rectangle(0, header.height, 0, header.width)
        return wanted.moved(*header.margin) if header.margin else wanted

    def crop(self, region: Rectangle) -> None:
        """Ask for only a part of the picture, before any engine has the job. Raises if that does not fit."""
        header = self.header
        if region.bottom > header.height or region.right > header.width:
            raise SettingsError(
                f"the region {region.top, region.left, region.height, region.width} (top, left, height, width) "
                f"does not fit in a picture that is {header.height} high and {header.width} wide"
            )
        self.region = region

    def fail_for_memory(self) -> None:
        size = f"{self.header.width}×{self.header.height}"
        self.error = NoMemoryError(f"out of memory for a picture of {size}; free some")

    def picture(self) -> "Tensor":
        """Return the pixels, or raise the error."""
        if self.error:
            raise self.error.detached()
        assert self.pixels is not None
        return self.pixels

    def image(self) -> np.ndarray:
        return as_image(self.picture())


def prepare(source: Source, request: Request) -> Job:
    """Verify a stream. Raises an `MsdecError` that names the file, if it is bad."""
    job = Job(read_payloads(source, request.subimages, request.allow_partial, request.max_pixels), request)
    if request.region:
        with blaming(source):
            job.crop(request.region)
    return job


def as_image(pixels: "Tensor") -> np.ndarray:
    """Return a (C, H, W) tensor as an (H, W) or (H, W, 3) array on the host."""
    planes = pixels.cpu().numpy()
    return planes[0] if len(planes) == 1 else planes.transpose(1, 2, 0)
