"""Importing frames from the authors' published hardware core, whose wire format is not ours."""

import os
from pathlib import Path

from msdec.chip.files import read_predictor, read_strings
from msdec.chip.wire import QUANTISER, decode_string
from msdec.encoder.encode import new_header
from msdec.entropy.coders import encode_levels
from msdec.entropy.subimages import Subimages
from msdec.errors import MsdecError
from msdec.format.container import write_stream
from msdec.format.limits import MAX_SIDE, check_size
from msdec.format.settings import Coder, Layout, choose, whole_number
from msdec.format.source import with_remedy


def import_chip(
    folder: str | os.PathLike[str],
    size: tuple[int, int],
    table: str | os.PathLike[str],
    allow_partial: bool = False,
    *,
    coder: str = "range",
) -> bytes:
    """Turn one frame of the published core's output into a `.msh` stream with the `subtract` rule.

    Args:
        folder: Holds the word log (`fp_bitstream*.dat`), or `subimage1.dat` to `subimage9.dat`.
        size: Width and height.
        table: The core's predictor ROM, as a text file.
        allow_partial: Keep the subimages before the first faulty one, as a stopped stream.
        coder: For the new stream.
    """
    predictor = read_predictor(Path(table))
    stream, _ = import_frame(Path(folder), size, predictor, allow_partial, choose(Coder, coder, "coder"))
    return stream


def import_frame(
    folder: Path, size: tuple[int, int], predictor: list[int], allow_partial: bool, coder: Coder
) -> tuple[bytes, str | None]:
    """The stream, and a note if it is partial."""
    width, height = (whole_number(side, range(1, MAX_SIDE + 1), "a side of the frame") for side in size)
    check_size(width, height)
    strings = read_strings(folder, width, height)
    frame = Subimages(new_header(width, height, Layout.GREY, QUANTISER, coder))
    decoded: list[list[list[int]]] = []
    for subimage, string in enumerate(strings):
        (samples,) = frame.samples(subimage)
        try:
            decoded.append(decode_string(string, samples.shape, decoded, predictor))
        except MsdecError as error:
            if not (allow_partial and subimage):
                raise with_remedy(error, subimage) from None
            return _stream(frame, subimage), f"kept {subimage} of 9 subimages: {error}"
        if samples.size:
            samples[...] = decoded[-1]
    return _stream(frame, len(strings)), None


def _stream(frame: Subimages, count: int) -> bytes:
    return write_stream(frame.header, encode_levels(frame.header, frame.interleaved(count), count))
