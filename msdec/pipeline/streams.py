"""Streams as the inputs of a run."""

from dataclasses import dataclass

from msdec.format.container import read_header
from msdec.format.header import MAGIC


@dataclass(frozen=True)
class Streams:
    """The `Conversion` that picks out `.msh` streams."""

    max_pixels: int | None = None
    output_suffix: str | None = None

    def takes_suffix(self, suffix: str, is_included: bool) -> bool:
        return suffix == ".msh"

    def recognises(self, data: bytes) -> bool:
        return data.startswith(MAGIC)

    def pixels(self, data: bytes) -> int:
        header = read_header(data, self.max_pixels)
        return header.width * header.height * header.channels
