"""The `range` coder's payloads. One that would be no smaller than its levels holds those, a byte each."""

import operator
from collections.abc import Sequence
from itertools import groupby

import numpy as np

from msdec.entropy.range.arithmetic import LEAST, WHOLE, code_line
from msdec.entropy.range.decoding import decode_codes
from msdec.entropy.range.model import RangeModels, range_models
from msdec.entropy.range.predict import MEMORY_SHAPE, keep_row, predict_row
from msdec.entropy.subimages import LEFT, SAMPLES, TOP, SubimageReader, Subimages
from msdec.entropy.wavefront import joined
from msdec.format.header import Header, payload_limit, payload_limits, quantiser_of
from msdec.jit import kernel, wide
from msdec.jit.aligned import aligned_empty


def _models_for(header: Header) -> RangeModels:
    return range_models(quantiser_of(header), header.layout, header.table)


def encode(header: Header, picture: np.ndarray, tables: np.ndarray, count: int) -> list[bytes]:
    frame = Subimages.of(header, picture, tables)
    return [encode_subimage(frame, subimage) for subimage in range(count)]


def reader(header: Header) -> SubimageReader:
    return SubimageReader(header, decode_subimages)


def encode_subimage(frame: Subimages, subimage: int) -> bytes:
    models, limit = _models_for(frame.header), payload_limit(frame.header, subimage)
    odds, line = models.odds[:, min(subimage, 1)].copy(), np.empty(frame.pitch, np.uint16)
    memory = aligned_empty(len(odds), frame.pitch // SAMPLES, *MEMORY_SHAPE, dtype=np.int16)
    words = np.empty(limit // 2 + 1, np.uint32)
    count = _encode(models, frame.store, frame.shapes, subimage, odds, memory, line, words)
    if 2 * count < limit:
        return joined(words[:count])
    return b"".join(samples.tobytes() for samples in frame.samples(subimage))


@kernel
def _encode(
    models: RangeModels,
    store: np.ndarray,
    shapes: np.ndarray,
    subimage: int,
    odds: np.ndarray,
    memory: np.ndarray,
    line: np.ndarray,
    words: np.ndarray,
) -> int:
    """Write the subimage's code as 17-bit words, and return their number. It fills `words` if it does not fit."""
    state = wide(0), wide(WHOLE), wide(0)
    for row in range(shapes[subimage, 0, 0]):
        for plane in range(len(store)):
            levels = store[plane, subimage, TOP + row]
            columns = shapes[subimage, plane, 1] if row < shapes[subimage, plane, 0] else 0
            predict_row(models, store[plane], subimage, plane, row, memory, line)
            truths = levels[LEFT : LEFT + columns]
            state = code_line(line, truths, models.top, models.mask >> 6, odds[plane], words, state, False)
            keep_row(models.mask, line, columns, levels, memory, plane)
    low, _, count = state
    words[count] = (low + LEAST - 1) >> 32  # followed by zeros, this lies inside the range
    return count + 1


def decode_subimages(frame: Subimages, first: int, payloads: Sequence[bytes]) -> int:
    """Fill in the subimages from `first` on, and count the payloads before any that is not exactly one's code."""
    models, done = _models_for(frame.header), 0
    are_coded = map(operator.lt, map(len, payloads), payload_limits(frame.header)[first:])
    for is_coded, run in groupby(are_coded):
        some = payloads[done : done + len(list(run))]
        valid = (decode_codes if is_coded else _copy_stored)(models, frame, first + done, some)
        done += valid
        if valid < len(some):
            break
    return done


def _copy_stored(models: RangeModels, frame: Subimages, first: int, payloads: Sequence[bytes]) -> int:
    for index, payload in enumerate(payloads):
        levels = np.frombuffer(payload, np.uint8)
        if len(levels) != payload_limit(frame.header, first + index) or levels.max(initial=0) > models.top:
            return index
        for samples in frame.samples(first + index):
            samples[...], levels = levels[: samples.size].reshape(samples.shape), levels[samples.size :]
    return len(payloads)
