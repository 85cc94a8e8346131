"""Streams as the inputs of a run."""

from dataclasses import dataclass

from msdec.format.header import MAGIC, claimed_header, sample_count
from msdec.format.limits import pixel_limit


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
        header = claimed_header(data)
        return sample_count(header) if header and header.width * header.height <= pixel_limit(self.max_pixels) else 0
