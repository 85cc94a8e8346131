"""`msdec.repack`: the same levels under another coder."""

import warnings
from dataclasses import replace

import numpy as np

from msdec.entropy.coders import encode_levels
from msdec.entropy.frame import coded_levels
from msdec.errors import MsdecError, MsdecWarning
from msdec.format.container import write_stream
from msdec.format.header import Header, planes_of, quantiser_of
from msdec.format.settings import Coder, choose
from msdec.format.source import Source, blaming, read_bytes, read_payloads
from msdec.format.tables import newest_table


def repack(source: Source, coder: str = "ans", *, max_pixels: int | None = None) -> bytes:
    """Change a stream's coder, and nothing else: its levels, its optional fields, and where it stops.

    The result is decoded and compared before it is returned. A stream whose settings the coder lacks is returned as
    it is, with an `MsdecWarning`.

    Args:
        source: A path, bytes or a binary file.
        coder: "ans", "range", "micro" or "golomb".
        max_pixels: Refuse a larger picture. By default 2²⁸.

    Raises:
        MsdecError: The stream is cut, damaged or over a limit.
    """
    chosen = choose(Coder, coder, "coder")
    with blaming(source):
        data = read_bytes(source)
        header, repacked = repack_stream(data, chosen, max_pixels)
    if repacked is None:
        warnings.warn(not_covered(header, chosen), MsdecWarning, stacklevel=2)
    return repacked or data


def repack_stream(data: bytes, coder: Coder, max_pixels: int | None) -> tuple[Header, bytes | None]:
    """Return the stream's header, and the new stream, or None if `coder` does not cover it."""
    frame = coded_levels(read_payloads(data, allow_partial=True, max_pixels=max_pixels), allow_partial=True)
    if frame.problem:
        raise frame.problem.detached()
    old, levels = frame.header, frame.levels
    if not coder.covers(quantiser_of(old)):
        return old, None
    new = replace(old, coder=coder, table=newest_table(coder))
    if new == old:
        return old, data
    stream = write_stream(new, encode_levels(new, levels, old.subimages))
    survivors = coded_levels(read_payloads(stream, max_pixels=max_pixels)).levels
    if not all(map(np.array_equal, planes_of(survivors, new), planes_of(levels, old))):
        raise MsdecError(f"its levels did not survive the {coder} coder, which is a bug in msdec; nothing was written")
    return old, stream


def not_covered(header: Header, coder: Coder) -> str:
    return f"left as {header.coder}, since the {coder} coder does not cover {quantiser_of(header).describe()}"
